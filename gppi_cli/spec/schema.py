"""The keys of a spec and their types. `gppi check --schema` prints them as a JSON Schema."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from gppi_cli.errors import InputError, suggest
from gppi_cli.spec.document import Document, Key


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("Input should be a number")
    return value


_Number = BeforeValidator(_not_boolean)
Positive = Annotated[float, Field(gt=0), _Number]
NonNegative = Annotated[float, Field(ge=0), _Number]
Count = Annotated[int, Field(gt=0, le=10**9), _Number]
Expression = Annotated[float | str, _Number]
Auto = Literal["auto"]
Space = Literal["x", "y", "z"]
Boundary = Literal["periodic", "reflecting"]
StrategyName = Literal["gppi", "gppi-as", "joint"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class ProblemSection(Section):
    """The equations."""

    kind: Literal["hjb", "stationary_mfg", "time_dependent_mfg"]
    domain: dict[Space, tuple[Expression, Expression]] = Field(description="The ends of each axis.")
    boundary: Boundary | dict[Space, Boundary] = "periodic"
    viscosity: Expression = Field(description="Positive; may depend on t. The noise is sqrt(2 viscosity) dW.")
    horizon: Expression | None = None
    drift: Expression | list[Expression] | None = Field(
        default=None, description="The velocity under control q; default q."
    )
    control_cost: Expression | None = Field(default=None, description="Convex in q; default norm(q)^2 / 2.")
    hamiltonian: Expression | None = Field(default=None, description="Convex in p; replaces drift and control_cost.")
    control_bound: Expression | None = Field(default=None, description="norm(q) <= control_bound.")
    coupling: Expression | None = None
    cost: Expression = Field(default=0.0, description="V: a formula, 'unknown' or 'unknown(x, t)'.")
    terminal_cost: Expression | None = None
    initial_density: Expression | None = None
    normalize_density: bool | None = Field(default=None, description="Divide initial_density by its mass.")


class ReferenceSection(Section):
    """The truth, for synthetic data and errors. The solver never sees it."""

    cost: Expression | None = None
    u: Expression | None = None
    m: Expression | None = None
    lambda_: Expression | None = Field(default=None, alias="lambda")


class Source(Section):
    count: Count | None = Field(default=None, description="How many to draw from the reference.")
    file: str | None = Field(default=None, description="A CSV or TSV table, relative to the spec.")


class ValuesSection(Source):
    """Observed values of one field."""

    at: Literal["random", "collocation"] | None = None
    noise: NonNegative | Auto | None = Field(default=None, description="A standard deviation.")
    relative_noise: NonNegative | None = Field(default=None, description="A standard deviation over the data's RMS.")
    weight: Positive | None = Field(default=None, description="The paper's alpha: 1 / (2 variance).")
    box: dict[Literal["t", "x", "y", "z"], Positive] | None = Field(default=None, description="Widths averaged over.")


class AgentsSection(Source):
    """Positions of sampled agents."""

    times: Annotated[list[NonNegative], Field(min_length=1)] | None = None


class ObservationsSection(Section):
    u: ValuesSection | None = None
    m: ValuesSection | None = None
    V: ValuesSection | None = None
    agents: AgentsSection | None = None


class CollocationSection(Section):
    """The points at which the equations are imposed."""

    interior: Count | None = None
    boundary: Count | None = Field(default=None, description="Points on each time slice and each wall.")
    fokker_planck: Count | None = Field(default=None, description="Separate interior points for the density.")
    layout: Literal["random", "sobol", "grid"] | None = None


class ScalarPrior(Section):
    weight: Positive | Auto = Field(default="auto", description="The paper's alpha: 1 / (2 amplitude^2).")


class Prior(ScalarPrior):
    length_scale: Positive | Auto | dict[Space, Positive] = "auto"
    time_scale: Positive | Auto = "auto"


class PriorsSection(Section):
    u: Prior | None = None
    m: Prior | None = None
    q: Prior | None = None
    V: Prior | None = None
    lambda_: ScalarPrior | None = Field(default=None, alias="lambda")


class InitialSection(Section):
    """The first iterate."""

    u: Expression | None = None
    m: Expression | None = None
    q: Expression | list[Expression] | None = None
    V: Expression | None = None
    lambda_: Expression | None = Field(default=None, alias="lambda")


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


class Settings(Section):
    """A gppi spec."""

    name: str | None = None
    seed: Annotated[int, Field(ge=0), _Number] = 0
    parameters: dict[str, Expression] = {}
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


Model = TypeVar("Model", bound=BaseModel)


def validate(model: type[Model], document: Document) -> Model:
    """The document as `model`, or one InputError for its most telling fault."""
    try:
        return model.model_validate(document.data)
    except ValidationError as error:
        faults = [(_key(document.data, fault), fault) for fault in error.errors()]
    # A misspelt key also shows up as a missing one, and a union reports a fault for each of its members.
    key, fault = min(faults, key=lambda f: (f[1]["type"] != "extra_forbidden", -len(f[0]), "_type" in f[1]["type"]))
    raise _explain(model, document, key, fault)


def _key(data: Any, fault: Any) -> Key:
    """The fault's place in the data, without the labels that pydantic adds for members of a union."""
    key = []
    for part in fault["loc"]:
        if (isinstance(data, dict) and part in data) or (isinstance(data, list) and part in range(len(data))):
            key.append(part)
            data = data[part]
    return (*key, fault["loc"][-1]) if fault["type"] == "missing" else tuple(key)


def _explain(model: type[BaseModel], document: Document, key: Key, fault: Any) -> InputError:
    if fault["type"] == "extra_forbidden":
        if str(key[-1]).isdigit() or str(key[-1])[:1].isdigit():
            return document.error(key, "unknown key; write decimals with a point, as in 0.5")
        return document.error(key, f"unknown key; {suggest(str(key[-1]), _keys_at(model, key[:-1]))}")
    if fault["type"] == "missing":
        return document.error(key, "is required; add it")
    if fault["input"] is None:
        return document.error(key, "has no value; give one or remove the key")
    if fault["type"] == "literal_error" and fault["ctx"]["expected"] != "'auto'":
        choices = fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return document.error(key, f"'{fault['input']}' is not supported; {suggest(str(fault['input']), choices)}")
    wanted = "Input should hold keys" if fault["type"] == "model_type" else fault["msg"].removeprefix("Value error, ")
    return document.error(key, f"{wanted.removeprefix('Input ')} (found {str(fault['input'])[:60]})")


def _keys_at(model: type[BaseModel], key: Key) -> list[str]:
    """The keys that the section at `key` may hold."""
    for part in key:
        field = next((f for name, f in model.model_fields.items() if (f.alias or name) == part), None)
        model = (_section_in(field.annotation) if field else None) or model
    return [field.alias or name for name, field in model.model_fields.items()]


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, getattr(annotation, "__args__", ()))), None)
