"""Random problems. Each feature is a function that may add itself to a draft, where the problem stays well posed.

Costs are bounded below, couplings are monotone, and what is ergodic has noise and one connected domain, so that
there is one solution. A feature joins the draw by its place in `FEATURES`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from trust.cases import Case, Random

_KINDS = ("hjb", "stationary_hjb", "time_dependent_mfg", "stationary_mfg")
# The variance at which a drift holds a crowd, so that next to none of it reaches an open side of the box.
_HELD_VARIANCE = 0.008


@dataclass
class Draft(Case):
    """`noise` is the typical viscosity."""

    random: Random = field(default_factory=Random)
    noise: float = 0.0

    def bump(self, axis: str, spread: float = 0.2, widths: tuple[float, float] = (0.15, 0.4)) -> str:
        """A smooth function between 0 and 1, which peaks within `spread` of the middle."""
        centre = self.random.uniform(0.5 - spread, 0.5 + spread)
        if "periodic" in self.sides(axis):
            return f"cos({self.random.choice([1, 1, 2])} * pi * ({axis} - {centre}))^2"
        return f"exp(-(({axis} - {centre}) / {self.random.uniform(*widths)})^2)"

    def hill(self, low: float, high: float) -> str:
        """A smooth function of all axes, between 0 and a height in this range."""
        return " * ".join([str(self.random.uniform(low, high)), *(self.bump(axis, 0.4) for axis in self.axes)])

    def crowd(self) -> str:
        """A density, which dies away before an open side."""
        return " * ".join(
            self.bump(axis, 0.05, (0.08, 0.13)) if "open" in self.sides(axis) else f"(0.1 + {self.bump(axis)})"
            for axis in self.axes
        )

    def add(self, key: str, term: str) -> None:
        self.problem[key] = f"{self.problem[key]} + {term}" if key in self.problem else term

    def push(self, axis: str, term: str) -> None:
        """Add to the drift along an axis."""
        drift = self.problem.setdefault("drift", {name: f"q{name}" for name in self.axes})
        drift[axis] += f" + {term}"


def kind(draft: Draft) -> None:
    random = draft.random
    name, axes = random.choice(_KINDS), random.choice(["x", "xy"], [6, 1])
    draft.problem |= {"kind": name, "domain": {axis: [0, 1] for axis in axes}}
    if not name.startswith("stationary"):
        draft.problem["horizon"] = random.log_uniform(0.1, 3)


def noise(draft: Draft) -> None:
    """A stationary crowd needs noise to be unique, and atoms are measured along one axis only."""
    may_vanish = not draft.is_game or (draft.is_timed and len(draft.axes) == 1)
    draft.noise = 0.0 if may_vanish and draft.random.chance(0.25) else draft.random.log_uniform(0.03, 0.5)
    draft.problem["viscosity"] = dict.fromkeys(draft.axes, draft.noise)
    draft.has_jumps, draft.has_atoms = not draft.noise, draft.is_game and not draft.noise


def sides(draft: Draft) -> None:
    """No control holds back noise, so a constraint needs there to be none."""
    random, names = draft.random, ["reflecting", "exit", "open"] + ["constrained"] * 2 * (not draft.noise)
    draft.problem["boundary"] = boundary = {}
    for axis in draft.axes:
        low = random.choice(names)
        pair = [low, low if random.chance(0.5) else random.choice(names)]
        ends = [{"exit": str(random.uniform(0, 0.5))} if name == "exit" else name for name in pair]
        boundary[axis] = "periodic" if random.chance(0.25) else ends


def door(draft: Draft) -> None:
    if len(draft.axes) == 2 and draft.sides("x")[1] == "exit" and draft.random.chance(0.4):
        draft.problem["boundary"]["x"][1]["where"] = f"abs(y - 0.5) < {draft.random.uniform(0.1, 0.3)}"


def varying_noise(draft: Draft) -> None:
    if draft.noise and draft.random.chance(0.3):
        axis = draft.random.choice(draft.axes)
        draft.problem["viscosity"][axis] = f"{draft.noise} * (0.7 + {draft.hill(0.3, 1)})"


def discount(draft: Draft) -> None:
    is_needed = not (draft.is_timed or draft.noise)
    if is_needed or draft.random.chance(0.6 if draft.problem["kind"] == "stationary_hjb" else 0.3):
        draft.problem["discount"] = draft.random.log_uniform(0.1, 5)


def costs(draft: Draft) -> None:
    random = draft.random
    pace = f" * (1 + 0.5 * sin({random.uniform(1, 8)} * t))" if draft.is_timed and random.chance(0.4) else ""
    draft.add("cost", f"{random.uniform(0.05, 0.3)} + {draft.hill(0.2, 1)}{pace}")
    if draft.is_timed and random.chance(0.7):
        draft.add("terminal_cost", draft.hill(0.05, 0.4))


def controls(draft: Draft) -> None:
    """Each choice can move an agent both ways, faster than `current` carries it."""
    random, axes = draft.random, draft.axes
    choices = ["velocity"] * 4 + ["weighted", "quartic", "ball", "named", "bounded"]
    choice = random.choice(choices + ["jumping"] * (not draft.has_atoms))
    squares = " + ".join(f"q{axis}^2" for axis in axes)
    if choice == "weighted":
        draft.problem["control_cost"] = f"(0.3 + {draft.hill(0.3, 2)}) * ({squares})"
    elif choice == "quartic":
        draft.problem["control_cost"] = f"({squares}) / 2 + {random.uniform(0.1, 1)} * ({squares})^2"
    elif choice == "ball":
        draft.problem["control_bound"] = random.uniform(0.4, 1)
    elif choice != "velocity":
        ends = ["-inf", "inf"] if choice == "named" else [-random.uniform(0.4, 1), random.uniform(0.4, 1)]
        cost = f"{random.uniform(0.02, 0.1)} * (1 + c{{}})" if choice == "jumping" else "c{}^2 / 2"
        draft.problem["controls"] = {f"c{axis}": list(ends) for axis in axes}
        draft.problem["drift"] = {axis: f"{random.uniform(1, 2)} * c{axis}" for axis in axes}
        draft.problem["control_cost"] = " + ".join(cost.format(axis) for axis in axes)
        draft.has_jumps |= choice == "jumping"


def current(draft: Draft) -> None:
    if draft.random.chance(0.4):
        draft.push(draft.random.choice(draft.axes), draft.hill(-0.35, 0.35))


def far_field(draft: Draft) -> None:
    """On an open axis a crowd, or an agent who never stops paying, is held by a spring. Any other may drift away."""
    random = draft.random
    for axis in (axis for axis in draft.axes if "open" in draft.sides(axis)):
        must_stay = draft.is_game or not (draft.is_timed or "discount" in draft.problem)
        if must_stay:
            draft.push(axis, f"{max(draft.noise / _HELD_VARIANCE, 1):.3g} * (0.5 - {axis})")
        elif random.chance(0.5):
            draft.push(axis, f"{random.uniform(-0.2, 2) if draft.noise else random.uniform(0, 2)} * (0.5 - {axis})")
        elif random.chance(0.6):
            centre = random.uniform(1.3, 3) if draft.sides(axis)[1] == "open" else random.uniform(-2, -0.3)
            draft.add("cost", f"-{random.uniform(1, 8)} * exp(-(({axis} - {centre}) / {random.uniform(0.1, 0.4)})^2)")
        if must_stay and random.chance(0.5):
            draft.add("cost", f"{random.uniform(0.2, 2)} * ({axis} - 0.5)^2")


def stopping(draft: Draft) -> None:
    """It is near the cost of going on, so that some agents stop. At the horizon, it is no cheaper than ending."""
    if not draft.is_game and (draft.is_timed or "discount" in draft.problem) and draft.random.chance(0.25):
        duration = min(draft.problem.get("horizon", 10), 1 / draft.problem.get("discount", 0.1))
        price = f"{duration:.3g} * (0.1 + {draft.hill(0.2, 0.6)})"
        draft.add("stopping_cost", f"{draft.problem.get('terminal_cost', 0)} + {price}")


def arrivals(draft: Draft) -> None:
    if draft.is_game and draft.is_timed:
        draft.problem |= {"initial_density": draft.crowd(), "normalize_density": True}
    if draft.is_game and (draft.random.chance(0.25) if draft.is_timed else draft.has_side("exit")):
        draft.add("inflow", f"{draft.random.uniform(0.3, 2)} * {draft.crowd()}")


def coupling(draft: Draft) -> None:
    """Monotone in the sense of Lasry and Lions, whose argument does not cover a discounted steady state.

    The kernels are positive definite, and `f mean(f)` is monotone while the mass is fixed.
    """
    random = draft.random
    if not draft.is_game or ("discount" in draft.problem and not draft.is_timed) or random.chance(0.3):
        return
    kernel = " * ".join(
        f"cos(pi * {axis})^2" if "periodic" in draft.sides(axis) else f"exp(-({axis} / {random.uniform(0.1, 0.4)})^2)"
        for axis in draft.axes
    )
    moment = "cos(2 * pi * x)" if "periodic" in draft.sides("x") else "(x - 0.5)"
    terms = [f"convolve(m, {kernel})"] + ["m", "m^2 / 2", "log(1 + m)"] * (not draft.has_side("constrained"))
    if not (draft.has_side("exit") or "inflow" in draft.problem):
        terms.append(f"{moment} * mean({moment})")
    term = random.choice(terms, [2 if "," in term or "mean" in term else 1 for term in terms])
    draft.add("coupling", f"{random.log_uniform(0.03, 0.5)} * {term}")


def populations(draft: Draft) -> None:
    random = draft.random
    if random.chance(0.15):
        rate = f"{random.log_uniform(0.3, 3)} * (0.5 + {draft.hill(0, 1)})"
        draft.problem["populations"] = {
            "one": {"switch": {"two": random.log_uniform(0.3, 3)}},
            "two": {"switch": {"one": rate}, "cost": f"{draft.problem['cost']} + {draft.hill(0.2, 1)}"},
        }


def obstacle(draft: Draft) -> None:
    """A disc, or a wall that may be thin. A wall cuts a line in two, which only a horizon or a discount can bear."""
    random = draft.random
    may_cut = draft.is_timed or (not draft.is_game and "discount" in draft.problem)
    if len(draft.axes) == 2 and random.chance(0.25):
        shape = f"{random.uniform(0.1, 0.2)}^2 - (x - {random.uniform(0.3, 0.7)})^2 - (y - 0.5)^2"
    elif len(draft.axes) == 1 and may_cut and random.chance(0.12):
        shape = f"{random.log_uniform(1e-3, 0.05)} - abs(x - {random.uniform(0.2, 0.8)})"
    else:
        return
    draft.problem["obstacle"] = shape
    for key in draft.problem.keys() & {"initial_density", "inflow"}:
        draft.problem[key] += f" * ({shape} <= 0)"


def target(draft: Draft) -> None:
    """A strip or a disc, clear of any obstacle. A stationary problem that has a discount may keep it."""
    random = draft.random.aside()
    if not draft.is_game and "obstacle" not in draft.problem and random.chance(0.2):
        distance = ", ".join(f"{axis} - {random.uniform(0.3, 0.7)}" for axis in draft.axes)
        where = f"norm({distance}) < {random.uniform(0.08, 0.2)}"
        draft.problem["target"] = {"where": where, "cost": str(random.uniform(0, 0.3))}
        draft.has_cliffs |= not draft.noise


def opponent(draft: Draft) -> None:
    """It pushes less hard than any agent can, for nothing or at a price. It may also stop, at a modest gain."""
    random, problem = draft.random.aside(), draft.problem
    if draft.is_game or draft.has_side("constrained"):
        return
    if random.chance(0.15):
        problem["opponent"] = {"w": [-1, 1]}
        draft.push(random.choice(draft.axes), f"{random.uniform(0.02, 0.05)} * w")
        problem.setdefault("control_cost", " + ".join(f"q{axis}^2 / 2" for axis in draft.axes))
        draft.add("control_cost", f"-{random.uniform(0.01, 0.1) * random.chance(0.5)} * w^2")
        draft.has_cliffs |= not draft.noise
    if (draft.is_timed or "discount" in problem) and random.chance(0.12):
        problem["opponent_stopping_cost"] = f"{random.uniform(0.1, 0.6)} * cos(pi * (x - {random.uniform(0, 1)}))^2"
        draft.has_cliffs |= not draft.noise


def _keeps_its_mass(draft: Draft) -> bool:
    """Whether it is one noisy crowd on a line, which fills it and never leaves."""
    has_more = draft.problem.keys() & {"inflow", "populations", "obstacle"} or len(draft.axes) > 1
    return bool(draft.is_game and draft.noise and not (has_more or draft.has_side("exit") or draft.has_side("open")))


def entropy(draft: Draft) -> None:
    """A cost of log m, while the game runs or as a stiff penalty at its end."""
    random, problem = draft.random.aside(), draft.problem
    if _keeps_its_mass(draft) and (draft.is_timed or "discount" not in problem) and random.chance(0.3):
        key = random.choice(["coupling", "terminal_cost"]) if draft.is_timed else "coupling"
        draft.add(key, f"{random.log_uniform(0.03, 3)} * log(m)")


def goal(draft: Draft) -> None:
    """A density at the horizon in place of a cost there, for agents who can move as fast as they like."""
    random, problem = draft.random.aside(), draft.problem
    is_free = not problem.keys() & {"controls", "control_bound"} and "log" not in str(problem.get("terminal_cost"))
    if _keeps_its_mass(draft) and draft.is_timed and is_free and random.chance(0.5):
        problem.pop("terminal_cost", None)
        problem["terminal_density"] = f"{random.uniform(0.05, 0.5)} + cos(pi * (x - {random.uniform(0, 1)}))^2"


FEATURES: tuple[Callable[[Draft], None], ...] = (
    *(kind, noise, sides, door, varying_noise, discount, costs, controls, current, far_field),
    *(stopping, arrivals, coupling, populations, obstacle, target, opponent, entropy, goal),
)
