"""A gap between a solution and its agents, and the two looks that decide whether it is real.

The first look is cheap, and covers every trial. What it finds suspect is tried twice more with fresh agents, in long
steps and in short ones. The difference of those two bounds the bias of the steps (Talay and Tubaro, 1990).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from gppi_cli.numerics.rounding import TINY

# A gap of more standard errors than this gets a second look.
_SUSPECT = 3.0
# So many trials do at most, the worst first.
_MOST_SUSPECTS = 2
# The fineness of the short steps. Their bias is at most half that of the long ones, even at a wall.
_SHORT = 0.5

Trial = TypeVar("Trial")


@dataclass(frozen=True)
class Gap:
    """What agents show, less what the solution says; its sampling error; and what else may explain it.

    `words` tell of it, with {} in place of its size.
    """

    size: float
    sampling: float
    allowance: float
    words: str

    @property
    def score(self) -> float:
        """In standard errors."""
        return abs(self.size) / (float(np.hypot(self.sampling, self.allowance)) + TINY)

    def __str__(self) -> str:
        return self.words.format(f"{abs(self.size):.2g} {'more' if self.size > 0 else 'less'}")


def worst(gaps: Sequence[Gap]) -> Gap | None:
    return max((gap for gap in gaps if not np.isnan(gap.score)), key=lambda gap: gap.score, default=None)


def confirmed(trials: Sequence[Trial], look: Callable[[Sequence[Trial], float], list[list[Gap]]]) -> Gap | None:
    """The worst gap that lasts. `look` takes trials and a fineness, and gives the gaps of each trial."""
    first = look(trials, 1.0)
    scores = [gap.score if (gap := worst(gaps)) else 0.0 for gaps in first]
    lasting = [gap for gaps, score in zip(first, scores, strict=True) if score <= _SUSPECT for gap in gaps]
    if suspects := [trials[k] for k in np.argsort(scores)[::-1][:_MOST_SUSPECTS] if scores[k] > _SUSPECT]:
        for long, short in zip(look(suspects, 1.0), look(suspects, _SHORT), strict=True):
            pairs = zip(long, short, strict=True)
            lasting += [replace(b, allowance=b.allowance + _bias(a, b)) for a, b in pairs]
    return worst(lasting)


def _bias(long: Gap, short: Gap) -> float:
    """As much as the gap fell with the steps. One that grew is not of their making."""
    return max(float(np.sign(short.size)) * (long.size - short.size), 0.0)
