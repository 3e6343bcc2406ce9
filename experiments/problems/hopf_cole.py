"""crowd_blob by the Hopf-Cole transform, which shares nothing with gppi.

With u = -2 nu log(phi) and m = phi psi, the game becomes two heat equations with the potential (V + 0.02 m) / (2 nu):
phi runs backward and psi forward. Each step is Strang's splitting, with the diffusion exact.
"""

import numpy as np

COUPLING, RELAXATION = 0.02, 0.7


def solve(
    viscosity: float, count: int = 128, steps: int = 200, tolerance: float = 1e-6
) -> tuple[np.ndarray, np.ndarray, float]:
    """The cells' centres, m (steps + 1, count, count), and the average cost."""
    centres = (np.arange(count) + 0.5) / count
    x, y = np.meshgrid(centres, centres, indexing="ij")
    cost = 2 * np.exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / 0.02)
    first = np.exp(-((x - 0.25) ** 2 + (y - 0.3) ** 2) / 0.005)
    first /= first.mean()
    last = np.exp(-(1 - np.exp(-((x - 0.75) ** 2 + (y - 0.7) ** 2) / 0.1)) / (2 * viscosity))
    # The heat kernel between walls, by images. Unlike a sum of cosines it is positive, which phi's range of e^25 needs.
    images = [centres[:, None] - image for image in (centres, -centres, 2 - centres)]
    heat = sum(np.exp(-(offsets**2) * steps / (4 * viscosity)) for offsets in images)
    heat /= heat.sum(axis=1, keepdims=True)

    def sweep(start: np.ndarray, halves: np.ndarray) -> np.ndarray:
        path = [start]
        for before, after in zip(halves, halves[1:], strict=False):
            path.append(after * (heat @ (before * path[-1]) @ heat.T))
        return np.array(path)

    m, change = np.zeros((steps + 1, count, count)), np.inf
    while change > tolerance:
        halves = np.exp(-(cost + COUPLING * m) / (4 * viscosity * steps))
        phi = sweep(last, halves[::-1])[::-1]
        gap = phi * sweep(first / phi[0], halves) - m
        m += RELAXATION * gap
        change = np.linalg.norm(gap) / np.linalg.norm(m)
    return centres, m, float(np.mean(-2 * viscosity * np.log(phi[0]) * first))
