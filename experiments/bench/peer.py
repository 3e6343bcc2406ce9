"""A game with time by mfgsolver: `python peer.py NAME CELLS ITERATIONS OUT.npz`.

It runs in an environment of its own, because mfgsolver needs numpy 1.
"""

import sys
import time

import numpy as np
from mfgsolver import MfgBase


class PapersGame(MfgBase):
    def __init__(self, cells: int) -> None:
        super().__init__(nv=1 / 3, x1=-0.5, x2=0.5, Nx=cells, Nt=cells, T=1.0)

    def M0_func(self, x: np.ndarray) -> np.ndarray:
        return np.ones_like(x)

    def UT_func(self, x: np.ndarray) -> np.ndarray:
        return np.zeros_like(x)

    def F1_func(self, m: np.ndarray) -> np.ndarray:
        return np.ones_like(m)

    def F2_func(self, m: np.ndarray) -> np.ndarray:
        return m**4 + (np.sin(2 * np.pi * self.xs) + 3 * np.cos(2 * np.pi * self.xs)) / 2


class CongestionStep(MfgBase):
    def __init__(self, cells: int) -> None:
        super().__init__(nv=0.05, x1=0, x2=1, Nx=cells, Nt=cells, T=1.0)

    def M0_func(self, x: np.ndarray) -> np.ndarray:
        """The share of each node's cell that the block covers."""
        return np.clip((0.125 - np.abs(x - 0.5)) / self.dx + 0.5, 0, 1)

    def UT_func(self, x: np.ndarray) -> np.ndarray:
        return 100 * np.minimum((x - 0.3) ** 2, (x - 0.7) ** 2)

    def F1_func(self, m: np.ndarray) -> np.ndarray:
        return 20 * (1 + 4 * m) ** 1.5

    def F2_func(self, m: np.ndarray) -> np.ndarray:
        return m


GAMES = {"mfg_time_forward": PapersGame, "congestion_step": CongestionStep}

if __name__ == "__main__":
    name, cells, iterations, out = sys.argv[1:]
    started, game = time.perf_counter(), GAMES[name](int(cells))
    game.solve_with_spi1(maxit=int(iterations), pn=lambda _: (0.5, 0.5))
    np.savez(out, t=game.ts[1:], x=game.xs, m=game.M, seconds=time.perf_counter() - started)
