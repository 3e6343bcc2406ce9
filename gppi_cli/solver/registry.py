"""The strategies by the name that a spec gives them."""

from gppi_cli.gp.strategies.gppi import PolicyIteration
from gppi_cli.gp.strategies.joint import Joint
from gppi_cli.gp.strategies.loop import Strategy
from gppi_cli.gp.strategies.schwarz import SchwarzNewton
from gppi_cli.inference.joint import JointInference
from gppi_cli.model.problem import Problem

STRATEGIES: dict[str, type[Strategy]] = {"gppi": PolicyIteration, "gppi-as": SchwarzNewton, "joint": Joint}
_INVERSE: dict[str, type[Strategy]] = STRATEGIES | {"joint": JointInference}


def strategy_for(name: str, problem: Problem) -> type[Strategy]:
    return (_INVERSE if problem.is_fitted else STRATEGIES)[name]
