"""A spec in words: its equations, sizes and memory."""

from collections.abc import Iterator

from gppi_cli.gp.resolution import Resolution
from gppi_cli.model.problem import Problem
from gppi_cli.solver.spec import Spec
from gppi_cli.spec.observations import sources


def describe(spec: Spec, resolution: Resolution, memory: float) -> Iterator[str]:
    problem = spec.problem
    yield f"{spec.name}: {problem.kind}, {'inverse' if problem.inverse else 'forward'}; the spec is valid"
    yield ""
    yield from (f"  {line}" for line in _equations(problem))
    yield ""
    for axis in problem.axes:
        boundary = ", periodic" if axis.periodic else ", reflecting" if axis.is_wall else ""
        yield f"  {axis.name} in [{axis.low:g}, {axis.high:g}]{boundary}"
    yield ""
    for name, source in sources(spec.settings).items():
        measured = spec.measured.get(name)
        yield f"observations of {name}: " + (
            f"{len(measured.points):,} from {source.file}" if measured else f"{source.count:,} synthetic"
        )
    yield f"strategy: {', '.join(spec.strategies)}"
    sizes = ", ".join(f"{name} {basis.size:,}" for name, basis in resolution.bases.items() if name != "lambda")
    start = " at first; refinement may need more" if resolution.design.refinable else ""
    yield f"size: {resolution.points:,} collocation points; basis functions: {sizes}"
    yield f"memory: about {memory / 1e9:.2f} GB{start}"


def _equations(problem: Problem) -> Iterator[str]:
    game, timed = "m" in problem.fields, problem.timed
    yield f"{'-du/dt ' * timed}- nu Lap u + H(grad u){' + lambda' * (not timed)} = {'F + ' * game}V".strip()
    if game:
        yield f"{'dm/dt ' * timed}- nu Lap m - div(m H_p(grad u)) = 0"
    if timed:
        yield f"u(T) = {problem.terminal_cost.text}" + f",  m(0) = {problem.initial_density.text}" * game
    else:
        yield "integral of u = 0,  integral of m = 1"
    yield f"nu = {problem.viscosity.text}"
    bound = f"|q| <= {problem.control_bound:g}" if problem.control_bound else ""
    if problem.hamiltonian:
        yield f"H = {problem.hamiltonian.text}" + (f", with {bound}" if bound else "")
    else:
        drift = ", ".join(dict.fromkeys(part.text for part in problem.drift))
        yield f"H = sup over {bound or 'q'} of  -p.({drift}) - ({problem.control_cost.text})"
    if game:
        yield f"F = {problem.coupling.text}"
    yield f"V = {problem.cost.text if problem.cost else 'unknown' + '(x, t)' * problem.cost_is_timed}"
