"""The keys of economics and finance: what `gppi check` says of them, and of their faults."""

import numpy as np
import pytest
from builders import HJB, SQUARE, STATIONARY, TIMED, make_spec, standard

from gppi_cli.errors import InputError, suggest
from gppi_cli.grid.methods import antidiffused_axes
from gppi_cli.model.controls.control import Shape
from gppi_cli.model.games.monotonicity import is_monotone
from gppi_cli.model.sizes import Law
from gppi_cli.report.equations import describe

WALLED = HJB | {"boundary": "reflecting"}
STEP = {"rate": 1, "to": {"x": "x / 2"}}
PAYING = {"controls": {"a": [0, "inf"]}, "drift": "a", "control_cost": "a"}
PRICE = {"r": {"guess": 0, "clears": "mean(x)"}}


@pytest.mark.parametrize(
    ("problem", "parameters", "words"),
    [
        (HJB | {"death": "x - 0.5"}, {}, "death: must not be negative .found -0.5 at x = 0"),
        (HJB | {"discount": "0.5 - t"}, {}, "discount: must not be negative .*t = 1"),
        (WALLED | {"jumps": {"j": STEP | {"rate": "x - 1"}}}, {}, "'x - 1' must not be negative .*x = 0"),
        (
            WALLED | {"controls": {"a": [-1, 1]}, "drift": 0, "jumps": {"j": STEP | {"rate": "a"}}},
            {},
            "whatever the control",
        ),
        (
            WALLED | {"jumps": {"j": STEP | {"to": {"x": "x + 0.2"}}}},
            {},
            "from x = 0.8.* leaves the domain through x = 1",
        ),
        (WALLED | {"jumps": {"j": STEP}, "obstacle": "x < 0.2"}, {}, "lands in the obstacle"),
        (WALLED | {"jumps": {"j": STEP | {"to": {"x": "x * sqrt(x - 0.5)"}}}}, {}, "has no finite value"),
        (HJB | {"jumps": {"j": STEP | {"to": {"x": "x + q"}}}}, {}, "'q' has no meaning here"),
        (HJB | {"jumps": {"j": STEP | {"to": {"y": 1}}}}, {}, "not an axis"),
        (HJB | {"jumps": {"j": STEP | {"to": {}}}}, {}, "names no axis"),
        (HJB | {"jumps": {"j": STEP | {"size": {"normal": [0, 1]}}}}, {}, "in neither to nor cost"),
        (HJB | {"jumps": {"j": STEP | {"size": {"gauss": [0, 1]}}}}, {}, "unknown law"),
        (HJB | {"jumps": {"j": STEP | {"size": {"lognormal": [0, 1]}}}}, {}, "write exp.size."),
        (HJB | {"noise": {"w": {"x": "sqrt(1 - 1.2^2)"}}}, {}, "noise.w: the loading .* is not a finite number"),
        (HJB | {"jumps": {"j": STEP | {"size": {"normal": [0, -1]}}}}, {}, "sd must be positive"),
        (HJB | {"jumps": {"j": STEP | {"size": {"uniform": 1}}}}, {}, "low, high"),
        (HJB | {"jumps": {"j": STEP | {"size": {}}}}, {}, "needs one law"),
        (HJB | {"noise": {"x": 0.2}}, {}, "needs its loadings by axis"),
        (HJB | {"noise": {}}, {}, "names no Brownian motion"),
        (
            WALLED
            | {"controls": {"a": [0, 1]}, "drift": 0, "jumps": {"j": {"rate": "max(a - 0.8, 0)", "to": {"x": 2}}}},
            {},
            "leaves the domain",
        ),
        (
            HJB
            | {"domain": SQUARE, "boundary": {"x": {"exit": "y"}}, "jumps": {"j": {"rate": 1, "to": {"x": 2, "y": 0}}}},
            {},
            "another axis that it moves",
        ),
        (TIMED | PAYING | {"planner": True}, {}, "together with a singular control"),
        (HJB | PAYING | {"domain": SQUARE, "drift": ["a", 0], "noise": {"w": {"x": 1, "y": 1}}}, {}, "finite interval"),
        (
            HJB | PAYING | {"domain": {"x": {"range": [0, 1], "count": 5}}, "drift": "a + 0*x"},
            {},
            "a singular control on 5 axes",
        ),
        (HJB | {"drift": "q + u"}, {}, "'u' has no meaning here"),
        (STATIONARY | {"death": 1}, {}, "death: lets agents leave"),
        (TIMED | {"death": 1, "planner": True}, {}, "not supported together with death"),
        (TIMED | {"coupling": "total(x)", "planner": True}, {}, "together with total"),
        (TIMED | {"inflow": "r"}, PRICE, "'r' is a price that clears a market"),
        (TIMED, PRICE, "used by no formula"),
        (TIMED | {"coupling": "r"}, {"r": {"guess": 0, "clears": "m"}}, "a formula of mean"),
        (HJB, PRICE, "use kind: time_dependent_mfg"),
    ],
)
def test_bad_input_is_named(problem, parameters, words):
    with pytest.raises(InputError, match=words):
        make_spec(problem, parameters=parameters)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("heston", "- 2 a_xv u_xv"),
        ("crashes", "size is normal with the mean -0.2 and the standard deviation 0.25"),
        ("dividends", "pay is a singular control"),
        ("perpetual_youth", "+ (0.02) m ="),
        ("entry_exit", "those who stop leave m"),
        ("market_maker", "the controls also set 10 * exp(-1.5*bid)"),
        ("price_formation", "price(t) is whatever"),
    ],
)
def test_check_prints_each_term(name, words):
    assert words in "\n".join(describe(standard(name)))


def test_the_new_words_stay_free_as_names_of_parameters():
    spec = make_spec(HJB | {"cost": "u + z + total + size"}, parameters={"u": 1, "z": 2, "total": 3, "size": 4})
    assert spec.problem.populations[0].cost.tree == 10


def test_noise_along_separate_axes_is_a_viscosity():
    (one,) = make_spec(HJB | {"domain": SQUARE, "noise": {"a": {"x": 1}, "b": {"y": 2}}}).problem.populations
    assert [part.tree for part in one.viscosity] == [0.6, 2.1] and not one.correlations


def test_controls_get_closed_forms_for_power_laws_and_between_kinks():
    c, d = standard("two_assets").problem.populations[0].controls.members
    assert (c.shape, c.power, d.kinks, d.piece) == (Shape.POWER_LAW, -2, (0,), Shape.QUADRATIC)


@pytest.mark.parametrize(("law", "variance"), [("normal", 4), ("uniform", 1 / 3), ("exponential", 4)])
def test_the_rule_of_a_size_has_its_mean_and_variance_and_its_draws_do_too(law, variance):
    size = Law(law, 1.0, 2.0)
    _, sizes, chances = size.rule(16)
    draws = size.drawn(20_000, np.random.default_rng(0))
    assert chances @ sizes == pytest.approx(size.mean) and chances @ (sizes - size.mean) ** 2 == pytest.approx(variance)
    assert (draws.mean(), draws.var()) == pytest.approx((size.mean, variance), rel=0.06)


def test_a_hint_is_given_only_for_a_word_that_could_be_meant():
    keys = ["drift", "domain", "horizon", "terminal_cost", "death", "noise"]
    assert [suggest(word, keys).split("'")[1] for word in ("dirft", "terminal", "deaths")] == [
        "drift",
        "terminal_cost",
        "death",
    ]
    assert all(
        suggest(word, keys).startswith("use one of") for word in ("demand", "thrift_rate", "terminal_wealth_tax")
    )


def test_a_game_is_not_taken_for_monotone_if_it_reads_u_or_its_mass_attracts():
    leaving = STATIONARY | {"discount": 1, "inflow": 1, "stopping_cost": 0}
    assert is_monotone(make_spec(leaving | {"coupling": "total(1)"}).problem)
    assert not is_monotone(make_spec(leaving | {"coupling": "-total(1)"}).problem)
    assert not is_monotone(make_spec(leaving | {"coupling": "m * (1 + u)"}).problem)


def test_noise_that_the_agent_sets_gets_no_defect_correction():
    game = STATIONARY | {"domain": SQUARE, "coupling": 0, "viscosity": {"x": 0, "y": 0.1}}
    assert antidiffused_axes(make_spec(game).problem)
    assert not antidiffused_axes(make_spec(game | {"viscosity": {"x": "qx^2 / 9", "y": 0.1}}).problem)
