"""Tells from the GP engine's first levels that it will not succeed, so that the grid engine can take over early.

A problem that the engine may yet solve must stay with it, so each rule asks for clear evidence.
"""

import math
from dataclasses import dataclass

from gppi_cli.gp.resolution import MAX_BASIS
from gppi_cli.solver.stage import Stage
from gppi_cli.solver.verdict import FORWARD_LIMIT, UNDERSHOOT_LIMIT

# A level says something about the last affordable one, at most a few times as large, from this size on.
_TELLING_SIZE = 1000
# No problem has been seen to come down from this error, at such a size, to the limit.
_HOPELESS = 0.4
# The trend of two levels is believed if the error is this far above the limit, and is set to end this far above it.
_FAR_ABOVE, _ENDS_ABOVE = 5.0, 1.5
# Ripples this many times deeper than the limit, which a finer level has not halved, come from a jump.
_DEEP = 3.0
# Where the engine has no earlier claim: a viscosity that is this many times larger and still does not help, and the
# size at which solving again and again on wider margins is slower than the grid.
_USELESS_STIFFENING = 16.0
_MARGIN_SIZE = 1500
# A fit is left to another method if it fails from the first size on, or asks for a finer cost from the second.
_FAILED_FIT_SIZE, _ROUGH_FIT_SIZE = 100, 400


class Hopeless(Exception):
    """Its text completes the sentence "The grid engine was chosen, because ..."."""


@dataclass
class Foresight:
    """`is_patient` holds for the problems that the GP engine solved before there was another."""

    is_patient: bool
    last: Stage | None = None

    def __call__(self, stage: Stage) -> None:
        """Raises Hopeless if the levels so far show that."""
        if stage.problem.inverse and (reason := _hard_to_fit(stage)):
            raise Hopeless(reason)
        last = (
            self.last
            if self.last and self.last.stiffening == stage.stiffening and self.last.size < stage.size
            else None
        )
        reason = None if self.is_patient else _not_worth_it(stage)
        if not stage.failure and stage.size >= _TELLING_SIZE:
            reason = reason or _too_sharp(stage) or (_too_slow(last, stage) if last else None)
        if reason:
            raise Hopeless(reason)
        self.last = self.last if stage.failure else stage


def _hard_to_fit(stage: Stage) -> str | None:
    if stage.failure:
        return f"with a smooth density, {stage.failure}" if stage.size >= _FAILED_FIT_SIZE else None
    conclusion = stage.posterior.conclusion if stage.posterior else None
    is_rough = conclusion and (conclusion.misses_detail or conclusion.is_cut) and stage.size >= _ROUGH_FIT_SIZE
    return f"the data ask for more than {stage.size:,} smooth functions" if is_rough else None


def _too_sharp(stage: Stage) -> str | None:
    if stage.assessment.error > _HOPELESS:
        return f"{stage.size:,} smooth functions still leave an error of {stage.assessment.error:.0%}"
    # The finest feature shrinks in step with the viscosity, along every axis.
    needed = stage.size * stage.stiffening ** len(stage.resolution.design.problem.space)
    if stage.is_eased and needed > MAX_BASIS:
        return f"a smooth basis needs {stage.size:,} functions even at {stage.stiffening:.2g} times the viscosity"
    return None


def _too_slow(coarser: Stage, stage: Stage) -> str | None:
    before, now = coarser.assessment, stage.assessment
    if now.undershoot > max(_DEEP * UNDERSHOOT_LIMIT, before.undershoot / 2):
        return f"a smooth density ripples down to {now.least_density:.2g}, and more functions do not mend that"
    power = math.log(before.error / now.error) / math.log(stage.size / coarser.size)
    final = now.error * (stage.size / MAX_BASIS) ** max(power, 0.0)
    if (
        not stage.is_eased
        and power > 0
        and now.error > _FAR_ABOVE * FORWARD_LIMIT
        and final > _ENDS_ABOVE * FORWARD_LIMIT
    ):
        return f"the error of a smooth basis is {now.error:.1e} at {stage.size:,} functions, and falls too slowly"
    return None


def _not_worth_it(stage: Stage) -> str | None:
    problem = stage.resolution.design.problem
    if stage.failure and (stage.stiffening >= _USELESS_STIFFENING or stage.size >= _TELLING_SIZE):
        return f"with a smooth basis, {stage.failure}"
    if problem.axes != problem.shown and stage.size > _MARGIN_SIZE:
        return f"a smooth basis needs {stage.size:,} functions for each margin beyond the open sides"
    return None
