"""The paper's time-dependent game by mfgsolver: `python peer.py CELLS OUT.npz`.

It runs in an environment of its own, because mfgsolver needs numpy 1.
"""

import sys
import time

import numpy as np
from mfgsolver import MfgBase


class Game(MfgBase):
    def M0_func(self, x: np.ndarray) -> np.ndarray:
        return np.ones_like(x)

    def UT_func(self, x: np.ndarray) -> np.ndarray:
        return np.zeros_like(x)

    def F1_func(self, m: np.ndarray) -> np.ndarray:
        return np.ones_like(m)

    def F2_func(self, m: np.ndarray) -> np.ndarray:
        return m**4 + (np.sin(2 * np.pi * self.xs) + 3 * np.cos(2 * np.pi * self.xs)) / 2


if __name__ == "__main__":
    cells, started = int(sys.argv[1]), time.perf_counter()
    game = Game(nv=1 / 3, x1=-0.5, x2=0.5, Nx=cells, Nt=cells, T=1.0)
    game.solve_with_spi1(maxit=16, pn=lambda _: (0.5, 0.5))
    np.savez(sys.argv[2], t=game.ts[1:], x=game.xs, m=game.M, seconds=time.perf_counter() - started)
