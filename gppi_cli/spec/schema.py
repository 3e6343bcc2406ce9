"""The keys of a spec and their types. `gppi check --schema` prints them as a JSON Schema."""

from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    WithJsonSchema,
)

from gppi_cli.spec.formulas.syntax import check_expression
from gppi_cli.spec.keys.boundaries import boundary_schema


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("Input should be a number")
    return value


_Number = BeforeValidator(_not_boolean)
Positive = Annotated[float, Field(gt=0), _Number]
NonNegative = Annotated[float, Field(ge=0), _Number]
Count = Annotated[int, Field(gt=0, le=10**9), _Number]
Auto = Literal["auto"]
StrategyName = Literal["gppi", "gppi-as", "joint", "grid"]

# The readers check the shapes of these, as they can say what to write in place of a wrong one.
_FORMULA = {"type": ["number", "string"]}
_ROW = {"type": "array", "items": _FORMULA}
_BY_AXIS = {"anyOf": [_FORMULA, _ROW, {"type": "object", "additionalProperties": _FORMULA}]}
Expression = Annotated[Any, AfterValidator(check_expression), WithJsonSchema(_FORMULA)]
ByAxis = Annotated[Any, WithJsonSchema(_BY_AXIS)]
_ENDS = _ROW | {"minItems": 2, "maxItems": 2}
_COUNTS = {"range": _ENDS, "count": {"type": ["integer", "string"]}}
_COUNTED = {"type": "object", "properties": _COUNTS, "required": list(_COUNTS), "additionalProperties": False}
Intervals = Annotated[Any, WithJsonSchema({"anyOf": [_ENDS, _COUNTED]})]
# The keys of a parameter that is solved for, is an unknown function, or comes from a file.
_PARAMETER_KEYS = {
    "guess": _FORMULA,
    "clears": _FORMULA,
    "range": _ROW,
    "unknown": {"type": "array", "items": {"type": "string"}},
    "file": {"type": "string"},
    "result": {"type": "string"},
    "matrix": {"type": "array"},
    "columns": {"type": "object"},
    "scale": {"type": "object"},
}
_CONSTANT = [_FORMULA, _ROW, {"type": "array", "items": _ROW}]
_WITH_KEYS = {"type": "object", "properties": _PARAMETER_KEYS, "additionalProperties": False}
Parameter = Annotated[Any, WithJsonSchema({"anyOf": [*_CONSTANT, _WITH_KEYS]})]
Boundaries = Annotated[Any, WithJsonSchema(boundary_schema())]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def _described(description: str) -> Any:
    return Field(default=None, description=description)


Columns = dict[str, Annotated[int, Field(strict=True, ge=1)] | str]
_Cell = str | bool | int | float
Picked = _Cell | Annotated[list[_Cell], Field(min_length=1)]
LonLat = Annotated[list[Annotated[float, _Number]], Field(min_length=2, max_length=2)]


class GivenSection(Section):
    """A function from a table, or from an earlier result."""

    file: str | None = _described("A table or a gridded file, relative to the spec.")
    result: str | None = _described("A result file, relative to the spec.")
    columns: Columns = {}
    scale: dict[str, Expression] = {}
    matrix: list[str] | None = None


Given = Annotated[
    Annotated[GivenSection, Tag("table")] | Annotated[Expression, Tag("formula")],
    Discriminator(lambda value: "table" if isinstance(value, dict | GivenSection) else "formula"),
]


class TargetSection(Section):
    """A region in which the agent ends."""

    where: Expression
    cost: Expression = 0


TargetOrCondition = Annotated[
    Annotated[TargetSection, Tag("with a cost")] | Annotated[Expression, Tag("condition")],
    Discriminator(lambda value: "with a cost" if isinstance(value, dict | TargetSection) else "condition"),
]


class JumpSection(Section):
    """At a rate, the agent moves at once."""

    rate: Expression
    to: dict[str, Expression] = Field(description="The new place along each axis that changes.")
    cost: Expression = 0
    size: dict[str, ByAxis] | None = _described(
        "A random number for to and cost: {normal: [mean, sd]}, {uniform: [low, high]} or {exponential: mean}."
    )


class AgentSection(Section):
    """The keys that `problem` gives to all agents, and a population to its own."""

    boundary: Boundaries = _described(
        "One value, or by axis one value or a pair [low end, high end]; default periodic."
    )
    viscosity: ByAxis = _described("One formula, or one by axis. The noise is sqrt(2 viscosity) dW.")
    noise: dict[str, ByAxis] | None = _described("Independent Brownian motions, each with its loadings by axis.")
    jumps: dict[str, JumpSection] | None = None
    death: Expression | None = _described("The rate at which agents vanish, and pay nothing more.")
    controls: dict[str, Intervals] | None = _described(
        "Named controls, each in an interval. Without it the control is q."
    )
    opponent: dict[str, Intervals] | None = _described("Controls that maximise, each in an interval.")
    drift: ByAxis = _described("The velocity under the controls; default q.")
    control_cost: Expression | None = _described("Default norm(q)^2 / 2, or half the sum of the controls' squares.")
    hamiltonian: Expression | None = _described("Replaces drift and control_cost. In a game of crowds, convex in p.")
    control_bound: Expression | None = _described("norm(q) <= control_bound.")
    coupling: Expression | None = _described("The cost that depends on the other agents.")
    cost: Given = _described("V: a formula, 'unknown' or 'unknown(x, t)'; default 0.")
    discount: Expression | None = _described("The rate at which later costs count less.")
    terminal_cost: Given | None = None
    stopping_cost: Expression | None = _described("The agent may stop at any time and pay this.")
    opponent_stopping_cost: Expression | None = _described("The opponent may end the run at any time and charge this.")
    target: TargetOrCondition | None = _described(
        "Where this holds the agent ends, and pays 0 or the cost given with it."
    )
    obstacle: Expression | None = _described("Where it is positive is a wall that no agent enters.")
    initial_density: Given | None = None
    terminal_density: Given | None = _described("In place of terminal_cost: m at the horizon.")
    normalize_density: bool | None = _described("Divide initial_density and terminal_density by their masses.")
    inflow: Expression | None = _described("Arrivals per unit of volume and time.")


class PopulationSection(AgentSection):
    """One kind of agent. Its keys override those of `problem`."""

    parameters: dict[str, Expression] = {}
    switch: dict[str, Expression] = Field(default={}, description="The rate of jumping to each other population.")
    mass: Expression | None = _described("Default an equal share of 1, or that of initial_density.")


class ProblemSection(AgentSection):
    """The equations."""

    kind: Literal["hjb", "stationary_hjb", "stationary_mfg", "time_dependent_mfg"]
    domain: dict[str, Intervals] = Field(description="The name and the ends of each axis, or vector of axes.")
    horizon: Expression | None = None
    planner: bool = Field(default=False, description="Minimise the average cost of all agents.")
    populations: dict[str, PopulationSection | None] | None = None


class FieldsSection(Section):
    """Formulas by the name of a field. The names of populations and controls make further keys."""

    model_config = ConfigDict(extra="allow")

    u: Expression | None = None
    m: Expression | None = None
    lambda_: Expression | None = Field(default=None, alias="lambda")

    @property
    def given(self) -> dict[str, Any]:
        return {name.removesuffix("_"): text for name, text in self if text is not None}


class ReferenceSection(FieldsSection):
    """The truth, for synthetic data and errors. The solver never sees it."""

    cost: Expression | None = None


class Source(Section):
    count: Count | None = Field(default=None, description="How many to draw from the reference.")
    file: str | None = Field(default=None, description="A table or a gridded file, relative to the spec.")
    columns: Columns = Field(default={}, description="Which column is what: by its name, or by its number from 1.")
    scale: dict[str, Expression] = Field(default={}, description="Factors from the file's units to the problem's.")
    rows: dict[str, Picked] = Field(
        default={}, description="Keep the rows whose column has this value, or one of a list."
    )
    crop: bool = Field(default=False, description="Leave out the rows beyond the domain, and cut tracks there.")
    lonlat: LonLat | None = _described(
        "x and y are degrees, and become km east and north of this [longitude, latitude]."
    )
    timezone: str | None = _described("That of the dates which have none, such as Europe/Berlin.")


class ValuesSection(Source):
    """Observed values of one field."""

    at: Literal["random", "collocation"] | None = None
    noise: NonNegative | Auto | None = Field(default=None, description="A standard deviation.")
    relative_noise: NonNegative | None = Field(default=None, description="A standard deviation over the data's RMS.")
    weight: Positive | None = Field(default=None, description="The paper's alpha: 1 / (2 variance).")
    box: dict[str, Positive] | None = Field(default=None, description="Widths averaged over.")
    values: Literal["density", "counts", "shares"] | None = _described("What a table of m holds; default density.")
    matrix: list[str] | None = _described("The axis along each dimension of a bare grid of values; -y runs downward.")


class PositionsSection(Source):
    seen: Expression | None = _described("The part of the domain that was watched.")


class TracksSection(PositionsSection):
    """Positions of agents, each with its id and time."""

    position_error: NonNegative | str = Field(
        default="auto", description="A standard deviation, the name of a column that holds it, or auto."
    )
    exposure: Annotated[float, Field(ge=0, le=1), _Number] = Field(
        default=0.0, description="The share of the time between frames over which a position is averaged."
    )


class AgentsSection(PositionsSection):
    """Positions of sampled agents."""

    times: Annotated[list[NonNegative], Field(min_length=1)] | None = None


class ObservationsSection(Section):
    """The names of controls make further keys."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, ValuesSection | None] = Field(init=False)  # type: ignore[assignment]

    q: ValuesSection | None = _described("Values of the policy.")
    u: ValuesSection | None = None
    m: ValuesSection | None = None
    V: ValuesSection | None = None
    agents: AgentsSection | None = None
    tracks: TracksSection | None = None


class CollocationSection(Section):
    """The points at which the equations are imposed."""

    interior: Count | None = None
    boundary: Count | None = Field(default=None, description="Points on each time slice and each wall.")
    fokker_planck: Count | None = Field(default=None, description="Separate interior points for the density.")
    layout: Literal["random", "sobol", "grid"] | None = None


class ScalarPrior(Section):
    weight: Positive | Auto = Field(default="auto", description="The paper's alpha: 1 / (2 amplitude^2).")


class Prior(ScalarPrior):
    length_scale: Positive | Auto | dict[str, Positive] = "auto"
    time_scale: Positive | Auto = "auto"


class PriorsSection(Section):
    u: Prior | None = None
    m: Prior | None = None
    q: Prior | None = None
    V: Prior | None = None
    lambda_: ScalarPrior | None = Field(default=None, alias="lambda")


class InitialSection(FieldsSection):
    """The first iterate."""

    q: ByAxis = None
    V: Expression | None = None


class SolverSection(Section):
    strategy: StrategyName | Annotated[list[StrategyName], Field(min_length=1)] | None = None
    tolerance: Positive | None = Field(default=None, description="On the L2 norm of the policy increment.")
    max_iterations: Count = 400
    relaxation: Annotated[float, Field(gt=0, le=1), _Number] = 1.0
    nugget: Annotated[float, Field(ge=1e-12, le=1), _Number] | None = Field(
        default=None, description="Slack on exact rows."
    )
    accuracy: Positive | None = Field(default=None, description="The estimated error at which refinement stops.")
    max_basis: Annotated[int, Field(ge=20), _Number] | None = Field(
        default=None, description="Most functions per field."
    )
    initial: InitialSection | None = None
    equilibrium: Literal["nearest", "stable"] = Field(default="nearest", description="stable leaves an unstable one.")


class Settings(Section):
    """A gppi spec."""

    name: str | None = None
    seed: Annotated[int, Field(ge=0), _Number] = 0
    parameters: dict[str, Parameter] = {}
    problem: ProblemSection
    reference: bool | ReferenceSection = False
    observations: ObservationsSection = Field(default_factory=ObservationsSection)
    collocation: CollocationSection = Field(default_factory=CollocationSection)
    priors: PriorsSection = Field(default_factory=PriorsSection)
    solver: SolverSection = Field(default_factory=SolverSection)


def json_schema() -> dict[str, Any]:
    """The schema for editors. Those that follow YAML 1.1 see a number such as 1e-3 as a string."""

    def widen(node: Any) -> Any:
        if isinstance(node, list):
            return [widen(item) for item in node]
        if not isinstance(node, dict):
            return node
        extra = {"type": ["number", "string"], "pattern": r"^[-+]?[0-9.]+[eE][-+]?[0-9]+$"}
        return {key: widen(value) for key, value in node.items()} | (extra if node.get("type") == "number" else {})

    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **widen(Settings.model_json_schema())}
