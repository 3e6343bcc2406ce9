import numpy as np
import pytest
from builders import TIMED, solved
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import chisquare


@pytest.mark.parametrize("boundary", ["periodic", "reflecting"])
def test_agents_that_follow_the_stored_policy_have_the_stored_density(boundary):
    problem = TIMED | {"boundary": boundary, "viscosity": 0.1, "horizon": 0.5, "drift": "2*q", "control_cost": "2*q^2"}
    stored = solved(problem | {"cost": "2*sin(2*pi*x)"})
    times, nodes, q = (stored.root.arrays[name] for name in "txq")
    if boundary == "periodic":
        nodes, q = np.append(nodes, 1), np.column_stack([q, q[:, 0]])
    policy, random, step = RegularGridInterpolator((times, nodes), q), np.random.default_rng(0), 1e-3
    x = random.random(20_000)
    for t in np.arange(0, 0.5, step):
        x += 2 * policy((t + step / 2, x)) * step + random.normal(0, np.sqrt(0.2 * step), len(x))
        x = x % 1 if boundary == "periodic" else 1 - np.abs(1 - np.abs(x))
    counts = np.histogram(x, 20, (0, 1))[0]
    density = stored.evaluate(np.column_stack([np.full(2000, 0.5), (np.arange(2000) + 0.5) / 2000]))["m"]
    shares = density.reshape(20, -1).sum(axis=1)
    assert chisquare(counts, len(x) * shares / shares.sum()).pvalue > 1e-3
    assert chisquare(counts).pvalue < 1e-20  # the test can tell this density from the initial one
