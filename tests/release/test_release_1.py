"""What programs written against release 1.0 rely on.

release_1.json was written by that release, and is never to be written again. For each case it holds the spec's
overrides, the result's path, every dataset with its shape, the JSON object, and a few values of each field.
"""

import inspect
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from builders import ROOT, gppi
from typer.main import get_command

import gppi_cli
from gppi_cli.commands.app import app

PINNED = Path(__file__).with_name("release_1.json")
# These measure rounding, the machine or the path of the iteration, so only their presence is promised.
UNSTEADY = {"seconds", "residual", "error_estimate", "mass_error", "errors"}


def describe(config, overrides):
    spec = gppi_cli.load_spec(ROOT / "configs" / f"{config}.yaml", overrides)
    result, shapes = gppi_cli.solve(spec), {}
    with h5py.File(result.path) as file:
        file.visititems(lambda name, item: shapes.update({name: list(getattr(item, "shape", []))}))
        attributes = sorted(file.attrs)
    samples = {name: v.ravel()[:: 1 + v.size // 7].tolist() for name, v in result.fields.items()}
    return {"summary": result.summary, "shapes": shapes, "attributes": attributes, "samples": samples}


def assert_holds(now, then, exact=True):
    """`now` has all that `then` has, and may have more."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value, exact and key not in UNSTEADY)
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-4, abs=1e-9) if exact else isinstance(now, float)
    else:
        assert now == then


@pytest.mark.parametrize("case", json.loads(PINNED.read_text()), ids=lambda case: case["summary"]["path"])
def test_a_released_spec_keeps_its_path_datasets_fields_and_values(case):
    """Where the data choose the prior, a better choice may move each field, by less than the release's own band."""
    now, then = describe(case["config"], case["overrides"]), case["samples"]
    is_estimated = "V_std" in then
    assert_holds(
        now["summary"],
        case["summary"] | ({"iterations": now["summary"]["iterations"]} if is_estimated else {}),
        not is_estimated,
    )
    assert case["shapes"].items() <= now["shapes"].items()
    assert set(case["attributes"]) <= set(now["attributes"])
    for name, values in then.items():
        if not is_estimated:
            np.testing.assert_allclose(now["samples"][name], values, atol=1e-5 * np.abs(values).max(), err_msg=name)
        elif f"{name}_std" in then:
            assert (np.abs(np.subtract(now["samples"][name], values)) < 1.96 * np.array(then[f"{name}_std"])).all(), (
                name
            )


@pytest.mark.parametrize(
    ("function", "parameters"),
    [
        (gppi_cli.load_spec, {"path": inspect.Parameter.empty, "overrides": None}),
        (gppi_cli.solve, {"spec": inspect.Parameter.empty, "strategy": None, "out": "results"}),
        (gppi_cli.open_result, {"path": inspect.Parameter.empty}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_public_functions_keep_their_signatures(function, parameters):
    now = [(name, parameter.default) for name, parameter in inspect.signature(function).parameters.items()]
    assert now[: len(parameters)] == list(parameters.items())
    assert all(default is not inspect.Parameter.empty for _, default in now[len(parameters) :])


def test_the_public_classes_keep_their_members():
    assert {"InputError", "Result", "Spec", "load_spec", "open_result", "solve"} <= set(gppi_cli.__all__)
    assert issubclass(gppi_cli.InputError, ValueError)
    spec = gppi_cli.load_spec(ROOT / "configs" / "mfg1d_forward.yaml")
    assert isinstance(spec, gppi_cli.Spec)
    assert (spec.name, spec.strategies, spec.warnings) == ("mfg1d_forward", ("gppi", "gppi-as"), ())
    result = gppi_cli.solve(spec, "gppi-as")
    assert isinstance(result, gppi_cli.Result) and isinstance(result.path, Path) and result.status == "converged"
    assert {name: v.shape for name, v in result.evaluate(x=[[0.1, 0.2]]).items()} == dict.fromkeys("umVq", (1, 2))


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("run", "--strategy --set --out --json"),
        ("check", "--set --schema"),
        ("init", ""),
        ("sweep", "--only --seeds --jobs --scheduler --out"),
        ("plot", "--format --out"),
        ("eval", "--at"),
    ],
)
def test_the_commands_keep_their_flags(command, flags):
    assert set(flags.split()) <= {flag for option in get_command(app).commands[command].params for flag in option.opts}


def test_eval_keeps_its_columns():
    Path("points.csv").write_text("x\n0.5\n")
    done = gppi("eval", ROOT / "tests" / "store" / "format_1.h5", "--at", "points.csv")
    assert done.stdout.splitlines()[0] == "x,u,m,V,q,u_std,m_std,V_std"
