"""What a result depends on, as one short string."""

import hashlib
import json

import numpy as np

from gppi_cli import __version__
from gppi_cli.solver.spec import Spec
from gppi_cli.spec.document import value_at


def fingerprint(spec: Spec, strategy: str) -> str:
    """Changes with the settings, the data and the version; not with comments, key order or file locations."""
    settings = spec.settings.model_dump(mode="json")
    settings["solver"]["strategy"] = strategy
    settings["order"] = [[axis.name for axis in spec.problem.axes], [one.name for one in spec.problem.populations]]
    digest = hashlib.sha256(__version__.encode())
    for name, data in sorted(spec.measured.items()):
        settings["observations"][name]["file"] = None
        for part in (data.points, data.widths, data.values, data.std, data.ids, data.times):
            digest.update(b"-" if part is None else np.ascontiguousarray(part).tobytes())
    for key, table in spec.document.tables.items():
        value_at(settings, key).update(file=None, result=None)
        digest.update(np.ascontiguousarray(table.values).tobytes())
    digest.update(json.dumps(settings, sort_keys=True).encode())
    return digest.hexdigest()
