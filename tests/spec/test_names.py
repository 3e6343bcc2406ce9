"""Any name that a spec may hold means one thing, in formulas and in the result."""

from pathlib import Path

import numpy as np
import pytest
from builders import HJB, STATIONARY, make_spec, solved, spec_text

from gppi_cli.errors import InputError
from gppi_cli.solver.spec import load
from gppi_cli.store.container import Group, decode, encode

MICRO, MU = "\u00b5", "\u03bc"


@pytest.mark.parametrize(("declared", "used"), [(MICRO, MICRO), (MICRO, MU), (MU, MICRO), ("ϵ", "ϵ"), ("Δπ", "Δπ")])
def test_a_parameter_is_found_however_its_letter_is_typed(declared, used):
    spec = make_spec(HJB | {"cost": used}, parameters={declared: 0.1})
    assert spec.problem.populations[0].cost.tree == 0.1


@pytest.mark.parametrize(
    ("parameters", "both"),
    [({"ϵ": 0.1, "ε": 0.5}, "'ε' .* from 'ϵ'"), ({"𝑥": 1}, "'𝑥' .* from 'x'"), ({"π": 2}, "'pi'")],
)
def test_names_that_a_formula_cannot_tell_apart_are_refused(parameters, both):
    with pytest.raises(InputError, match=both):
        make_spec(HJB, parameters=parameters)


@pytest.mark.parametrize(
    ("line", "message"),
    [("boundary:", "every axis is periodic"), ("boundary: {}", "every axis is periodic"), ("obstacle:", "is ignored")],
)
def test_an_empty_key_is_told(line, message):
    Path("s.yaml").write_text(f"{spec_text(HJB)}  {line}\n")
    (warning,) = load(Path("s.yaml")).warnings
    assert "has no value" in warning and message in warning


def test_dimensions_and_arrays_give_way_to_names_that_are_taken():
    root = Group()
    root.put("direction", np.arange(3.0), "direction")
    root.put("seconds", np.arange(2.0), "seconds")
    model = root.group("model")
    model.put("m_a", np.ones(4), "m_a_x")
    model.put("m_a_x", np.ones(5), "m_a_x_x")
    model.put("seconds", np.ones(6), "iteration")
    model.put("m", np.ones((6, 2)), "iteration", "seconds")
    model.put("changes", 7.0)
    model.group("changes").put("V", np.ones((2, 8)), "seconds", "direction")
    Path("r.h5").write_bytes(encode(root))
    read = decode(Path("r.h5"))
    assert read.dimensions == root.dimensions and read.groups["model"].groups["changes"].arrays["V"].shape == (2, 8)
    assert {name: v.tolist() for name, v in read.groups["model"].arrays.items()} == {
        name: v.tolist() for name, v in model.arrays.items()
    }


def test_a_population_is_not_taken_for_a_variance():
    stored = solved(STATIONARY | {"cost": 0, "populations": {"variance": {}, "a": {}, "a_x": {}}})
    values = stored.evaluate(np.array([[0.3]]))
    assert "m_std" not in values and values["m_variance"] == pytest.approx(1 / 3)


def test_a_spec_pasted_with_its_fence_is_told_so():
    Path("s.yaml").write_text(f"```yaml\n{spec_text(HJB)}```\n")
    with pytest.raises(InputError, match="remove the lines of ```"):
        load(Path("s.yaml"))
