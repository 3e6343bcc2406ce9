"""Checks a document against a schema, and turns pydantic's faults into one message with a place and a remedy."""

from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from gppi_cli.errors import InputError, excerpt, suggest
from gppi_cli.spec.document import NO_VALUE, Document, Key

Model = TypeVar("Model", bound=BaseModel)


def validate(model: type[Model], document: Document) -> Model:
    """The document as `model`, or one InputError for its most telling fault."""
    try:
        return model.model_validate(document.data)
    except ValidationError as error:
        faults = [(_key(document.data, fault), fault) for fault in error.errors()]
    key, fault = min(faults, key=lambda pair: _rank(*pair))
    raise _explain(model, document, key, fault)


def _rank(key: Key, fault: Any) -> tuple[bool, int, bool]:
    """The least is the most telling.

    A misspelt key also shows up as a missing one, so an unknown key comes first. A union reports a fault for each of
    its members, of which the deepest fits best, and a wrong type says least.
    """
    return fault["type"] != "extra_forbidden", -len(key), "_type" in fault["type"]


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
        if str(key[-1])[:1].isdigit():
            return document.error(key, "unknown key; write decimals with a point, as in 0.5")
        return document.error(key, f"unknown key; {suggest(str(key[-1]), _keys_at(model, key[:-1]))}")
    if fault["type"] == "missing":
        return document.error(key, "is required; add it")
    if fault["input"] is None:
        return document.error(key, NO_VALUE)
    if fault["type"] == "literal_error" and fault["ctx"]["expected"] != "'auto'":
        choices = fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return document.error(key, f"'{fault['input']}' is not supported; {suggest(str(fault['input']), choices)}")
    wanted = "Input should hold keys" if fault["type"] == "model_type" else fault["msg"].removeprefix("Value error, ")
    return document.error(key, f"{wanted.removeprefix('Input ')} (found {excerpt(fault['input'])})")


def _keys_at(model: type[BaseModel], key: Key) -> list[str]:
    """The keys that the section at `key` may hold."""
    for part in key:
        field = next((f for name, f in model.model_fields.items() if (f.alias or name) == part), None)
        if field and (inner := _section_in(field.annotation)):
            model = inner
    return [field.alias or name for name, field in model.model_fields.items()]


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, getattr(annotation, "__args__", ()))), None)
