"""Problems of the general model whose answers are known, for both engines: (problem, closed forms)."""

LINE = {"x": [0, 1]}
U, SLOPE, CURVATURE = "(0.3*cos(2*pi*x))", "(-0.6*pi*sin(2*pi*x))", "(-1.2*pi^2*cos(2*pi*x))"
NU = "(0.3 + 0.1*sin(2*pi*x))"
M = "(1 + 0.4*cos(2*pi*x))"


def _no_flux(spread_slope, viscosity):
    """With no flux the drift is (nu m)' / m. It is made so under the control -u', with u = U."""
    return {
        "kind": "stationary_mfg",
        "domain": LINE,
        "discount": 0.7,
        "drift": f"q + {SLOPE} + {spread_slope} / {M}",
        "coupling": "m",
        "cost": f"0.7*{U} - {viscosity}*{CURVATURE} - {SLOPE}^2/2 - {SLOPE} * {spread_slope} / {M} - {M}",
    }


M_SLOPE = "(-0.8*pi*sin(2*pi*x))"
# Under the viscosity 0.2 + 0.02 a at the cost a^2 / 2, the best a is -0.02 u''.
CONTROLLED = f"(0.2 - 0.0004*{CURVATURE})"
CONTROLLED_SLOPE = "(-0.0004*2.4*pi^3*sin(2*pi*x))"

CASES = {
    "viscosity of x": (
        _no_flux(f"({NU}*{M_SLOPE} + 0.2*pi*cos(2*pi*x)*{M})", NU) | {"viscosity": NU},
        {"u": U, "m": M},
    ),
    "viscosity of x between walls": (
        _no_flux(f"({NU}*{M_SLOPE} + 0.2*pi*cos(2*pi*x)*{M})", NU) | {"viscosity": NU, "boundary": "reflecting"},
        {"u": U, "m": M},
    ),
    "viscosity of m": (
        _no_flux(f"((0.2 + 0.1*{M})*{M_SLOPE})", f"(0.2 + 0.05*{M})") | {"viscosity": "0.2 + 0.05*m"},
        {"u": U, "m": M},
    ),
    "viscosity of the control": (
        {
            "kind": "stationary_mfg",
            "domain": LINE,
            "discount": 0.7,
            "controls": {"a": [-5, 5]},
            "viscosity": "0.2 + 0.02*a",
            "drift": f"{CONTROLLED_SLOPE} + {CONTROLLED}*{M_SLOPE}/{M}",
            "coupling": "m",
            "cost": f"0.7*{U} - 0.2*{CURVATURE} + 0.0002*{CURVATURE}^2 - {M}"
            f" - {SLOPE}*({CONTROLLED_SLOPE} + {CONTROLLED}*{M_SLOPE}/{M})",
        },
        {"u": U, "m": M},
    ),
    "viscosity by axis": (
        {
            "kind": "stationary_hjb",
            "domain": {"x": [0, 1], "income": [0, 1]},
            "viscosity": {"x": 0.1, "income": 0.4},
            "cost": f"2 - 0.1*{CURVATURE} + {SLOPE}^2/2 + 0.16*pi^2*sin(2*pi*income) + (0.2*pi*cos(2*pi*income))^2/2",
        },
        {"u": f"{U} + 0.1*sin(2*pi*income)", "lambda": 2},
    ),
    # The drift is -u' = -x, and the inflow is what makes m = cos(pi x / 2), which vanishes at the exit.
    "exit and inflow": (
        {
            "kind": "stationary_mfg",
            "domain": LINE,
            "boundary": {"x": ["reflecting", {"exit": "x / 2"}]},
            "viscosity": 0.5,
            "coupling": "m",
            "cost": "x^2/2 - 0.5 - cos(pi*x/2)",
            "inflow": "(pi^2/8 - 1) * cos(pi*x/2) + pi/2 * x * sin(pi*x/2)",
        },
        {"u": "x^2/2", "m": "cos(pi*x/2)"},
    ),
    # With u = t the agents do not steer, and their slowest mode decays.
    "exits in time": (
        {
            "kind": "time_dependent_mfg",
            "domain": LINE,
            "horizon": 1,
            "boundary": {"exit": "t"},
            "viscosity": 0.1,
            "discount": 2,
            "coupling": "m + mean(x^2)",
            "cost": "2*t - 1 - pi/2*sin(pi*x)*exp(-0.1*pi^2*t) - (0.5 - 2/pi^2)",
            "terminal_cost": 1,
            "initial_density": "pi/2*sin(pi*x)",
        },
        {"u": "t", "m": "pi/2*sin(pi*x)*exp(-0.1*pi^2*t)"},
    ),
    # u = -log(x) gives c = x.
    "consumption": (
        {
            "kind": "stationary_hjb",
            "domain": {"x": [1, 3]},
            "boundary": {"exit": "-log(x)"},
            "discount": 0.5,
            "viscosity": "0.1 * x^2",
            "controls": {"c": [0, "inf"]},
            "drift": "0.8*x - c",
            "control_cost": "-log(c)",
            "cost": "0.5*log(x) - 0.3",
        },
        {"u": "-log(x)"},
    ),
}
