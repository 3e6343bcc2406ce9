"""A spec in words: its equations, its domain and its data."""

import itertools
import string
from collections.abc import Iterable, Iterator

from gppi_cli.model.controls.control import Controls
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.model.terms import Death
from gppi_cli.solver.spec import Spec


def describe(spec: Spec) -> Iterator[str]:
    problem = spec.problem
    yield f"{spec.name}: {problem.kind}, {'inverse' if problem.is_fitted else 'forward'}; the spec is valid"
    for index, population in enumerate(problem.populations):
        yield ""
        if population.name:
            mass = f", of mass {population.mass:.6g}" if _has_own_mass(problem, index) else ""
            yield f"population {population.name}{mass}"
        yield from (f"  {line}" for line in (*_equations(problem, index), *_formulas(problem, population)))
        yield ""
        yield from (f"  {line}" for line in _domain(problem, population))
    yield ""
    yield from (f"{name} stands for {spec.settings.parameters[name]}" for name in spec.formulas)
    for market in problem.markets:
        yield f"{market.name} is whatever makes {market.excess.text} = 0, from the guess {market.value:g}"
    for price in problem.paths:
        yield f"{price.label}(t) is whatever keeps {price.excess.text} = 0, from the guess {price.guess:g}"
    for one in problem.estimated:
        yield f"{one.name} is estimated from the data, in [{one.low:g}, {one.high:g}], from the guess {one.guess:g}"
    yield from map(str, problem.functions)
    if spec.settings.problem.planner:
        yield "planner: the formulas marked + tolls also charge each agent for its effect on the others"
    for name, entry in spec.observations.items():
        measured = spec.measured.get(name)
        source = entry.source
        count = f"{len(measured.points):,} from {source.file}" if measured else f"{source.count:,} synthetic"
        yield f"observations of {name}: {count}"


def _has_coupling(problem: Problem, one: Population) -> bool:
    """Without a crowd, it holds the costs of jumps and those that read u."""
    return problem.game or one.coupling.tree != 0.0


def _has_own_mass(problem: Problem, index: int) -> bool:
    group = problem.group_of(index)
    return problem.game and (problem.timed or (len(group.members) == 1 and group.mass is not None))


def _equations(problem: Problem, index: int) -> Iterator[str]:
    one = problem.populations[index]
    yield _hjb(problem, index)
    if one.stopping_cost:
        yield f"where u < {one.stopping_cost.text}; elsewhere the agent stops, and u is that"
    if one.opponent_stopping_cost:
        yield f"where u > {one.opponent_stopping_cost.text}; elsewhere the opponent stops, and u is that"
    if one.target:
        yield f"u = {one.target.cost.text} in the target, where {one.target.where.text}"
    if problem.game:
        yield _fokker_planck(problem, index)
    if problem.game and one.ends_within:
        endings = {"stop": one.stopping_cost, "reach the target": one.target}
        yield f"those who {' or '.join(words for words, term in endings.items() if term)} leave m"
    if conditions := list(_conditions(problem, index)):
        yield ",  ".join(conditions)


def _is_isotropic(one: Population) -> bool:
    return one.has_plain_noise and len(set(one.viscosity)) == 1


def _correlated_axes(problem: Problem, one: Population) -> list[str]:
    """Each pair as a subscript, such as xy."""
    return [problem.space[i].name + problem.space[j].name for i, j in one.correlations]


def _hjb(problem: Problem, index: int) -> str:
    one = problem.populations[index]
    left = "-du/dt " if problem.timed else ""
    if one.controls_noise:
        left += "+ H(grad u, u_ii)"
    else:
        left += "- nu Lap u + H(grad u)" if _is_isotropic(one) else "- sum_i nu_i u_ii + H(grad u)"
    left += "".join(f" - 2 a_{pair} u_{pair}" for pair in _correlated_axes(problem, one))
    left += "".join(term.written([other.u for other in problem.populations]) for term in one.transitions)
    if problem.group_of(index).level:
        left += " + lambda"
    right = "F + V" if _has_coupling(problem, one) else "V"
    return f"{left.removeprefix('+ ')} = {right}"


def _fokker_planck(problem: Problem, index: int) -> str:
    one = problem.populations[index]
    left = "dm/dt " if problem.timed else ""
    left += "- nu Lap m" if _is_isotropic(one) else "- sum_i (nu_i m)_ii"
    left += "".join(f" - 2 (a_{pair} m)_{pair}" for pair in _correlated_axes(problem, one))
    left += " - div(m H_p(grad u))"
    left += "".join(f" + ({rate.text}) m" for rate in one.parts(Death))
    arrivals = [one.inflow.text] if one.inflow else []
    if len(problem.group_of(index).members) > 1:
        arrivals.append("what switches in, less what switches out")
    if one.jumps:
        arrivals.append("what jumps in, less what jumps away")
    return f"{left} = {' + '.join(arrivals) or 0}"


def _conditions(problem: Problem, index: int) -> Iterator[str]:
    one = problem.populations[index]
    group = problem.group_of(index)
    if problem.timed:
        yield f"m(T) = {one.terminal_density.text}" if one.terminal_density else f"u(T) = {one.terminal_cost.text}"
    if problem.timed and problem.game:
        yield f"m(0) = {one.initial_density.text}"
    if one.terminal_density:
        yield "integral of u(T) m(T) = 0"
    if group.level:
        yield "integral of u = 0"
    if problem.game and not problem.timed and group.mass is not None:
        whose = " over all that switch" if len(group.members) > 1 else ""
        yield f"integral of m{whose} = {group.mass:g}"


def _formulas(problem: Problem, one: Population) -> Iterator[str]:
    yield f"nu = {_by_axis(problem, one.viscosity)}"
    for (i, j), formula in one.correlations.items():
        yield f"a_{problem.space[i].name}{problem.space[j].name} = {formula.text}"
    for jump in one.jumps:
        ends = ", ".join(f"{problem.space[i].name} = {formula.text}" for i, formula in jump.moves)
        size = f"; size is {jump.size}" if jump.size else ""
        yield f"{jump.name} jumps at rate_{jump.name} = {jump.rate.text} to {ends}, for the cost {jump.cost}{size}"
    yield from _hamiltonian(problem, one)
    if _has_coupling(problem, one):
        yield f"F = {one.coupling.text}"
    if one.cost:
        yield f"V = {one.cost.text}"
    elif problem.cost_is_timed:
        yield f"V = unknown({', '.join(axis.name for axis in problem.space)}, t)"
    else:
        yield "V = unknown"


def _hamiltonian(problem: Problem, one: Population) -> Iterator[str]:
    controls = one.controls
    bound = f"|q| <= {controls.bound:g}" if controls.bound else ""
    if one.hamiltonian:
        bounded = f", with {bound}" if bound else ""
        convexity = "" if controls.is_convex else ", not convex"
        yield f"H = {one.hamiltonian.text}{bounded}{convexity}"
        return
    over = _intervals(controls.own) if controls.named else bound or "q"
    if controls.opponent:
        over += f" of inf over {_intervals(controls.opponent)}"
    noise = " - sum_i nu_i u_ii" if one.controls_noise else ""
    yield f"H = sup over {over} of  -p.({_by_axis(problem, one.drift)}){noise} - ({one.control_cost.text})"
    if one.chosen_factors:
        yield "the controls also set " + " and ".join(part.text for part in one.chosen_factors.values())
    for control in controls.singular.values():
        yield f"{control.name} is a singular control: it is idle, or acts at once"


def _intervals(controls: Controls) -> str:
    return ", ".join(_joined((one.name, "in [{:g}, {:g}]".format(*one.stated)) for one in controls.members))


def _joined(lines: Iterable[tuple[str, str]], between: str = " ") -> Iterator[str]:
    """Names and what is said of each. Elements of a vector of which the same is said share a line."""
    for (_, said), alike in itertools.groupby(lines, lambda line: (line[0].rstrip(string.digits), line[1])):
        names = [name for name, _ in alike]
        yield from (name + between + said for name in ([f"{names[0]} to {names[-1]}"] if len(names) > 2 else names))


def _by_axis(problem: Problem, formulas: tuple[Formula, ...]) -> str:
    if len({formula.text for formula in formulas}) == 1:
        return formulas[0].text
    return ", ".join(_joined(((a.name, f.text) for a, f in zip(problem.space, formulas, strict=True)), ": "))


def _domain(problem: Problem, one: Population) -> Iterator[str]:
    lines = []
    for position, axis in enumerate(problem.axes):
        ends = [str(side.boundary) for side in one.sides if side.axis == position - problem.timed]
        if len(set(ends)) > 1:
            words = [f"{ends[0]} below", f"{ends[1]} above"]
        else:
            words = ["periodic"] if axis.periodic else ends[:1]
        lines.append((axis.name, ", ".join([f"in [{axis.low:g}, {axis.high:g}]", *words])))
    yield from _joined(lines)
    if one.obstacle:
        yield f"obstacle where {one.obstacle.text} is positive"
