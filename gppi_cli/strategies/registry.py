"""The strategies by the name that a spec gives them."""

from gppi_cli.strategies.gppi import PolicyIteration
from gppi_cli.strategies.joint import Joint
from gppi_cli.strategies.loop import Strategy
from gppi_cli.strategies.schwarz import SchwarzNewton

STRATEGIES: dict[str, type[Strategy]] = {"gppi": PolicyIteration, "gppi-as": SchwarzNewton, "joint": Joint}
