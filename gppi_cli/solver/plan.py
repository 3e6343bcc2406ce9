"""The plan of a run: a short list of attempts, each by an engine that can do the problem. Nothing here loads JAX."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from gppi_cli import limits
from gppi_cli.engine.interface import Engine, Request
from gppi_cli.gp.engine import GpEngine, LogDensityEngine
from gppi_cli.gp.sparse.engine import SparseEngine, suits_better_than_grid
from gppi_cli.grid.engine import GRID, GridEngine
from gppi_cli.grid.methods import methods_of
from gppi_cli.model.games.classes import TENSOR_AXES, is_classic
from gppi_cli.model.problem import Problem
from gppi_cli.numerics import machine

# The ways in which an attempt can end without an answer to trust.
GAVE_WAY = "gave way"
_ENDINGS = GAVE_WAY, "not_converged", "under_resolved"
# The bytes that a synthetic row takes.
_BYTES_PER_ROW = 400


@dataclass(frozen=True)
class Attempt:
    """It is made after those endings of the one before. If it fails too, it is reported only if it `has_last_word`."""

    engine: Engine
    after: tuple[str, ...] = _ENDINGS
    has_last_word: bool = True


def engine_for(strategy: str, problem: Problem | None = None) -> Engine:
    if strategy == GRID:
        return GridEngine()
    return SparseEngine(strategy) if problem and len(problem.space) > TENSOR_AXES else GpEngine(strategy)


def attempts(request: Request, strategy: str) -> list[Attempt]:
    """A strategy that the spec names is never swapped. Where it is only the default, others get a turn.

    `joint` gets a turn on a game of the paper's kind: where the support is all but disconnected, the Fokker-Planck
    equation alone cannot say how the mass is shared, which every splitting asks of it.
    """
    if strategy == GRID:
        return _on_grids(request.problem, has_last_word=True)
    problem = request.problem
    is_default = request.settings.solver.strategy is None
    logs = LogDensityEngine(strategy)
    grid = _on_grids(problem, not is_classic(problem)) if is_default and _leaves_choice(request) else []
    if len(problem.space) > TENSOR_AXES:
        return [Attempt(SparseEngine(strategy)), *grid]
    if not logs.refusal(request):
        return [Attempt(GpEngine(strategy, "log density")), Attempt(logs), *grid]
    first = GpEngine(strategy, "grid" if grid else None)
    endings = ("not_converged",) if problem.timed else ("not_converged", "under_resolved")
    is_papers = is_default and problem.game and is_classic(problem) and not problem.is_fitted
    joint = [Attempt(replace(first, strategy="joint"), endings, has_last_word=False)] if is_papers else []
    return [Attempt(first), *joint, *grid]


def _on_grids(problem: Problem, has_last_word: bool) -> list[Attempt]:
    first, *others = map(GridEngine, methods_of(problem))
    return [Attempt(first, has_last_word=has_last_word), *(Attempt(other, has_last_word=False) for other in others)]


def _leaves_choice(request: Request) -> bool:
    """Whether the grid engine may take over: it can, and the spec names no strategy and tunes nothing of the GP's."""
    settings = request.settings
    tuned = settings.solver.model_dump(exclude_defaults=True).keys() - {"accuracy", "initial", "equilibrium"}
    has_priors = any(prior for name, prior in settings.priors if name != "V")
    return not (tuned or has_priors or settings.collocation.interior or GridEngine().refusal(request))


def choose_strategies(request: Request) -> tuple[tuple[str, ...], str | None]:
    """The strategies to run, and why the grid is among them if the spec did not ask for it."""
    problem, named = request.problem, request.settings.solver.strategy
    smooth = GpEngine("joint" if problem.is_fitted else "gppi-as")
    rough = None if named or _goes_sparse(request) else smooth.lacks(problem)
    if not (named or rough or problem.is_fitted) and _leaves_choice(request):
        rough = _jumping_control(problem)
    wanted = named or (GRID if rough else smooth.strategy)
    names = tuple(dict.fromkeys([wanted] if isinstance(wanted, str) else wanted))
    for name in names:
        if fault := engine_for(name, problem).refusal(request):
            able = [other for other in ("joint", GRID) if not engine_for(other, problem).refusal(request)]
            remedy = f"; use strategy: {able[0]}, or name none" if able else ""
            raise request.document.error(("solver", "strategy") if named else ("problem",), f"{name} {fault}{remedy}")
    return names, f"it has {rough}, which the GP engine cannot hold" if rough else None


def _goes_sparse(request: Request) -> bool:
    """Whether the sparse basis is the default. On four axes the grid is, unless it cannot or is the worse choice."""
    problem = request.problem
    sparse = SparseEngine("joint")
    if len(problem.space) <= TENSOR_AXES:
        return False
    if GridEngine().refusal(request):
        return True
    return not sparse.refusal(request) and suits_better_than_grid(problem, request.settings)


def _jumping_control(problem: Problem) -> str | None:
    names = [one.controls.names[i] for one in problem.populations if one.controls.named for i in one.jumping]
    return f"a control, {names[0]}, that jumps between the ends of its interval" if names else None


def plan(request: Request, strategies: Sequence[str], reason: str | None = None) -> list[str]:
    """Lines on how a spec will be solved; raises InputError if the machine lacks the memory for it."""
    limits.require_room(limits.HEAVY)
    for entry in request.observations.values():
        if (entry.source.count or 0) * _BYTES_PER_ROW > machine.memory():
            raise entry.error(f"too many for the {machine.memory() / 1e9:.1f} GB of memory here; lower it", "count")
    lines = []
    for strategy in strategies:
        first, *others = attempts(request, strategy)
        lines.append(f"strategy: {first.engine}, because {reason}" if reason else f"strategy: {first.engine}")
        lines += [f"  {line}" for line in first.engine.needs(request)]
        for attempt in others:
            endings = " or ".join(attempt.after) if attempt.after != _ENDINGS else "without an answer to trust"
            scheme = ""
            if isinstance(attempt.engine, GridEngine) and len(methods_of(request.problem)) > 1:
                scheme = f" with {attempt.engine.method.value}"
            lines.append(f"  then {attempt.engine}{scheme}, if that ends {endings}")
    return lines
