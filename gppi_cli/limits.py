"""The limits on this process's memory. Nothing here loads numpy, whose BLAS hangs if it cannot reserve buffers."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from gppi_cli.errors import InputError

_PROC, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@dataclass(frozen=True)
class Need:
    """Bytes that the libraries reserve and mostly never touch, in all and for each core; and those that they do use."""

    reserved: float
    per_core: float
    used: float

    @property
    def address_space(self) -> float:
        return self.reserved + self.per_core * _cores()


# To read and draw, with numpy and scipy; and to solve or evaluate, with JAX. Both are measured, with a margin.
LIGHT = Need(reserved=0.4e9, per_core=0.1e9, used=0.1e9)
HEAVY = Need(reserved=1.3e9, per_core=0.3e9, used=0.35e9)
# Of what each core reserves, this much counts as data.
_BUFFERS_PER_CORE = 0.1e9


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _process_limit(name: str) -> float:
    try:
        import resource
    except ImportError:  # Windows
        return math.inf
    limit = resource.getrlimit(getattr(resource, name))[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


def cgroup_limit() -> float:
    """The least of this process's own control group and of those above it, of either version."""
    files = [_CGROUPS / "memory.max", _CGROUPS / "memory" / "memory.limit_in_bytes"]
    with suppress(OSError, ValueError):
        for line in _PROC.read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            for group in (Path(own.lstrip("/")), *Path(own.lstrip("/")).parents):
                if not controllers:
                    files.append(_CGROUPS / group / "memory.max")
                elif "memory" in controllers.split(","):
                    files.append(_CGROUPS / controllers / group / "memory.limit_in_bytes")
    limit = math.inf
    for file in files:
        with suppress(OSError, ValueError):  # it is absent, or says "max"
            limit = min(limit, int(file.read_text()))
    return limit


def _spare(need: Need) -> dict[str, float]:
    """By the limit that leaves them, the bytes beyond what the libraries take."""
    return {
        "ulimit -v": _process_limit("RLIMIT_AS") - need.address_space,
        "ulimit -d": _process_limit("RLIMIT_DATA") - need.used - _BUFFERS_PER_CORE * _cores(),
        "its control group": cgroup_limit() - need.used,
    }


def usable(need: Need) -> float:
    """The bytes that the process may really use, as far as these limits go."""
    return need.used + min(_spare(need).values())


def require_room(need: Need) -> None:
    for limit, spare in _spare(need).items():
        if spare < 0:
            raise InputError(
                f"{limit} leaves this process too little memory, by about {-spare / 1e9:.2g} GB, even to load its "
                "numerical libraries; raise that limit"
            )
