"""One problem in the sparse basis: the stages of its solve, and whether to trust the best of them."""

from gppi_cli.engine.job import OUT_OF_ITERATIONS, Answer, Job, Verdict
from gppi_cli.gp.sparse.detours import better_detour
from gppi_cli.gp.sparse.paths import is_noisy
from gppi_cli.gp.sparse.stages import Stages
from gppi_cli.gp.sparse.unseen import narrow_feature, unseen_feature

# The result keeps at most this many of the sites, to draw.
_KEPT_SITES = 2000
# A solve ends at this many functions if a formula is too narrow for any, or if a control jumps and there is no noise.
_ROUGH_SIZE = 400
# If more than this share of the agents run off, that is given as the cause.
_RUNNING_OFF = 0.05
_ROUGH = (
    "u may have a kink, as where two ways are equally good or a bounded control switches, or depend on too many axes "
    "at once. Add noise, narrow problem.domain, or accept less with solver.accuracy."
)
_UNSTABLE = "Check that the controls can hold every state of the box, or narrow problem.domain."


def solve_sparsely(job: Job, strategy: str) -> Answer:
    problem = job.problem
    has_kink = problem.populations[0].jumping and not is_noisy(problem) and not job.settings.solver.max_basis
    stages = Stages(job, strategy, _ROUGH_SIZE if has_kink or narrow_feature(problem) else None)
    stages.solve()
    return answer_of(stages)


def answer_of(stages: Stages) -> Answer:
    best = stages.best
    points = best.sites.points
    residual = best.found.residual if best.found else None
    collocation = {"interior": points[:: 1 + len(points) // _KEPT_SITES]}
    return Answer(best.solution, _verdict(stages), best.error, residual, best.size, collocation=collocation)


def _verdict(stages: Stages) -> Verdict:
    best, problem = stages.best, stages.problem
    if best.found is None:
        return Verdict.failed(f"The solve failed: {best.failure}.", _UNSTABLE)
    if fault := narrow_feature(problem) or unseen_feature(problem, best.sites.points):
        return Verdict.unresolved(fault, "Smooth it, or choose a problem.domain of which it fills a good part.")
    if best.error <= stages.accuracy:
        if fault := better_detour(best.solution, best.found.walk, stages.accuracy, stages.random):
            return Verdict.unresolved(fault, "Widen problem.domain to hold that place.")
        return Verdict("converged")
    if stages.lacked == OUT_OF_ITERATIONS:
        return Verdict.failed(f"The solve did not converge: {OUT_OF_ITERATIONS}.")
    if (share := (stages.all[-1].found or best.found).walk.has_run_off.mean()) > _RUNNING_OFF:
        fault = f"under the last policy {share:.0%} of the agents run off without bound"
        return Verdict.unresolved(f"its estimated error is {best.error:.1e}, and {fault}", _UNSTABLE)
    lacked = stages.lacked or "more functions do not lower it"
    fault = f"its estimated error is {best.error:.1e}, above the accuracy {stages.accuracy:g}, and {lacked}"
    return Verdict.unresolved(fault, _ROUGH)
