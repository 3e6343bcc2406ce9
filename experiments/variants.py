"""`make variants`: how many seeded variants of the standard games solve, as whole commands with nothing added."""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml
from problems.answers import path_of

GAMES = "attraction", "bridge", "flock", "hill", "return_home", "town"
GAMES += "aiyagari", "congestion_step", "crowd_blob", "evacuation", "huggett", "kuramoto", "lq_game"
GAMES += "small_viscosity", "trade_crowding", "turnpike", "two_crowds"
# Each of these keys that a game has is multiplied by its own factor, whose logarithm is uniform, of at most FACTOR.
KEYS = "viscosity", "horizon", "discount", "coupling", "cost", "control_cost", "hamiltonian", "terminal_cost", "switch"
FACTOR = 3.0
# Processor seconds, gigabytes, and the share that must exit 0 within both.
SECONDS, GIGABYTES, LEAST_SOLVED = 60, 4.0, 0.9


class Outcome(NamedTuple):
    game: str
    seed: int
    ending: str
    seconds: float


def variant(game: str, seed: int) -> dict[str, Any]:
    spec, random = yaml.safe_load(path_of(game).read_text()), np.random.default_rng([zlib.crc32(game.encode()), seed])

    def scaled(given: Any) -> Any:
        if isinstance(given, dict):
            return {name: scaled(part) for name, part in given.items()}
        return f"{FACTOR ** random.uniform(-1, 1):.3g} * ({given})" if given else given

    for section in (spec["problem"], *spec["problem"].get("populations", {}).values()):
        section |= {key: scaled(section[key]) for key in KEYS if key in section}
    return {key: spec[key] for key in ("parameters", "problem", "solver") if key in spec}


def outcome_of(game: str, seed: int) -> Outcome:
    """A run that exits 0 has passed its audit."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as output:
        Path(folder, "variant.yaml").write_text(yaml.safe_dump(variant(game, seed), sort_keys=False))
        words = [sys.executable, "-m", "gppi_cli", "run", "variant.yaml", "--json"]
        environment = os.environ | {"GPPI_CACHE": "off", "OPENBLAS_NUM_THREADS": "1"}
        child = subprocess.Popen(words, cwd=folder, env=environment, stdout=output, stderr=subprocess.DEVNULL)
        resource.prlimit(child.pid, resource.RLIMIT_CPU, (SECONDS, SECONDS))
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = code = os.waitstatus_to_exitcode(status)
        output.seek(0)
        summary = json.load(output) if code in (0, 3) else {}
    ending = "out of time" if code < 0 else summary.get("status", f"exit {code}")
    ending = "out of memory" if code == 0 and usage.ru_maxrss / 1e6 > GIGABYTES else ending
    outcome = Outcome(game, seed, ending, usage.ru_utime + usage.ru_stime)
    print(f"# {game} {seed}: {ending} in {outcome.seconds:.0f} s. {summary.get('message') or ''}", flush=True)
    return outcome


def table(outcomes: list[Outcome]) -> str:
    lines = ["| game | variants | exit 0 | median seconds | the others |", "| --- | --- | --- | --- | --- |"]
    for game in (*dict.fromkeys(one.game for one in outcomes), "all"):
        own = [one for one in outcomes if game in (one.game, "all")]
        endings = [one.ending for one in own]
        others = ", ".join(f"{endings.count(word)} {word}" for word in sorted(set(endings) - {"converged"}))
        seconds = np.median([one.seconds for one in own])
        lines.append(f"| {game} | {len(own)} | {endings.count('converged')} | {seconds:.0f} | {others} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", nargs="*", help=f"any of: {', '.join(GAMES)}; all by default")
    parser.add_argument("--first", type=int, default=100, help="the first seed (100)")
    parser.add_argument("--count", type=int, default=10, help="variants of each game (10)")
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time (2)")
    parser.add_argument("--show", action="store_true", help="print the specs, and run nothing")
    options = parser.parse_args()
    cases = [(game, options.first + k) for k in range(options.count) for game in options.games or GAMES]
    if options.show:
        print(yaml.safe_dump_all([variant(*case) for case in cases], sort_keys=False, width=200))
        return
    with ThreadPoolExecutor(options.jobs) as threads:
        outcomes = list(threads.map(lambda case: outcome_of(*case), cases))
    print(f"\n{table(outcomes)}")
    is_met = np.mean([one.ending == "converged" for one in outcomes]) >= LEAST_SOLVED
    sys.exit(0 if is_met else f"under {LEAST_SOLVED:.0%} exit 0")


if __name__ == "__main__":
    main()
