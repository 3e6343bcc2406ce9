"""The nonlocal terms: all that a chain does besides stepping to a neighbour. It changes population, jumps, or ends.

That is a linear map of u, with a constant:

    sum over j of exchange[j] u_j  +  sum over links of rate (u[column] - u)  +  paid.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple


class Link(NamedTuple):
    """Moves within one population. Both are (moves, *cells), and `columns` counts the cells, last axis fastest."""

    columns: Any
    rates: Any

    def reached(self, x: Any) -> Any:
        """The sum of rate x[column], for x on the cells."""
        return (self.rates * x.ravel()[self.columns]).sum(axis=0)

    def gain(self, x: Any) -> Any:
        """The sum of rate (x[column] - x)."""
        return (self.rates * (x.ravel()[self.columns] - x)).sum(axis=0)

    def arrivals(self, masses: Any, xp: Any) -> Any:
        """What reaches each cell per unit of time."""
        moved = self.rates * masses
        size = math.prod(masses.shape)
        columns = xp.broadcast_to(self.columns, moved.shape).ravel()
        length = {"minlength" if xp.__name__ == "numpy" else "length": size}
        return xp.bincount(columns, moved.ravel(), **length).reshape(masses.shape)


class NonlocalTerms(NamedTuple):
    """`exchange` goes by the number of a population. `leaving` is the rate of ending by an exit, a target or a stop."""

    exchange: Mapping[int, Any] = {}
    links: tuple[Link, ...] = ()
    paid: Any = 0.0
    leaving: Any = 0.0

    def at_rate(self, rate: Any) -> "NonlocalTerms":
        exchange = {j: rate * factor for j, factor in self.exchange.items()}
        links = tuple(Link(link.columns, rate * link.rates) for link in self.links)
        return NonlocalTerms(exchange, links, rate * self.paid, rate * self.leaving)

    def of(self, u: Any, index: int) -> Any:
        """Its value for the population of that number, where u is (populations, *cells)."""
        total = sum((factor * u[j] for j, factor in self.exchange.items()), self.paid + 0 * u[index])
        return sum((link.gain(u[index]) for link in self.links), total)


def together(parts: Iterable[NonlocalTerms]) -> NonlocalTerms:
    """Their sum."""
    total = NonlocalTerms()
    for part in parts:
        exchange = {
            j: total.exchange.get(j, 0.0) + part.exchange.get(j, 0.0) for j in {**total.exchange, **part.exchange}
        }
        total = NonlocalTerms(exchange, total.links + part.links, total.paid + part.paid, total.leaving + part.leaving)
    return total
