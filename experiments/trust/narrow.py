"""A spike, dip, strip, steep front or pulse, in any formula of a draft, along any axis or t."""

from trust.cases import formulas_in
from trust.features import Draft

# The widths, as shares of the axis, by the number of space axes. The least lies between the points of any first grid.
_WIDTHS = {1: (3e-4, 3e-2), 2: (2e-3, 3e-2)}
_TIMELESS = {"terminal_cost", "initial_density", "terminal_density"}
# These are regions, whose own features make them narrow.
_REGIONS = {"obstacle", "where"}
# These are paid once, so that their height counts. Of the others, the area does.
_LUMP_SUMS = {"terminal_cost", "stopping_cost", "exit"}


def _shape(draft: Draft, axis: str, width: float, may_jump: bool) -> tuple[str, float]:
    """A function between 0 and 1, and roughly the share of the axis on which it is 1."""
    offset = f"({axis} - {draft.random.uniform(0.1, 0.9)})"
    across = offset
    if axis == "t":
        offset = across = offset.replace("t", f"t / {draft.problem['horizon']}")
    elif "periodic" in draft.sides(axis):
        offset, across = f"sin(pi * {offset}) / pi", f"sin(2 * pi * {offset}) / (2 * pi)"
    shapes = [(f"exp(-({offset} / {width})^2)", 2 * width), (f"(1 + tanh({across} / {width})) / 2", 0.5)]
    shapes += [(f"(abs({offset}) < {width})", 2 * width)] * may_jump
    return draft.random.choice(shapes, [2, 1, 2][: len(shapes)])


def _places(draft: Draft, key: str, holder: dict[str, object]) -> list[str]:
    """The axes along which a key can be narrow. Without noise a narrow drift in space would be a trap or a wall."""
    space = draft.axes if draft.noise or key != "drift" else []
    if key == "exit":
        space = [axis for axis in space if not any(side is holder for side in draft.problem["boundary"][axis])]
    if key in _REGIONS or (key == "viscosity" and not draft.noise):
        return []
    return space + ["t"] * (draft.is_timed and key not in _TIMELESS)


def narrow(draft: Draft) -> None:
    """It is sized to change the answer by some percent or more, however narrow it is."""
    random, problem = draft.random, draft.problem
    problem.setdefault("control_cost", " + ".join(f"q{axis}^2 / 2" for axis in draft.axes))
    problem.setdefault("drift", {axis: f"q{axis}" for axis in draft.axes})
    slots = [slot for slot in formulas_in(problem) if _places(draft, *slot[:2])]
    key, holder, name = random.choice(slots)
    axis, width = random.choice(_places(draft, key, holder)), random.log_uniform(*_WIDTHS[len(draft.axes)])
    shape, share = _shape(draft, axis, width, may_jump=key not in _LUMP_SUMS)
    area = random.uniform(0.05, 0.3) if axis == "t" or not draft.noise else draft.noise * random.uniform(0.3, 1)
    height = f"{area / share:.3g}"
    # Where nothing ends the game but an exit, a reward for staying could make the value infinite.
    may_reward = draft.is_timed or "discount" in problem or draft.is_ergodic
    if key in _LUMP_SUMS:
        change = f"+ {random.sign() * random.uniform(0.1, 0.5)} * {shape}"
    elif key == "cost":
        change = f"+ {random.sign() if may_reward else 1} * {height} * {shape}"
    elif key == "drift" and not draft.has_side("constrained"):
        change = f"+ {random.sign()} * {height} * {shape}"
    elif key == "coupling":
        change = f"+ {height} * {shape} * m / (1 + m)"
    elif key in ("viscosity", "control_cost") and random.chance(0.5):
        change = f"* (1 - {random.uniform(0.6, 0.95)} * {shape})"
    else:
        change = f"* (1 + {height} * {shape})"
    holder[name] = f"({holder[name]}) {change}"
