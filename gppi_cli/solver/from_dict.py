"""A spec that Python code gives as a mapping, whose observations may be data frames or arrays."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import yaml

from gppi_cli.data.frames import as_frame, is_column, is_frame
from gppi_cli.errors import InputError
from gppi_cli.spec.document import MAX_DEPTH, UNWRAPPED, Document, parse_document

SOURCE = "spec"
# Keys of an entry that take a list which is no column.
_LISTS = ("times", "matrix", "lonlat")


def document_of(mapping: Mapping[str, Any]) -> Document:
    """By way of YAML, so that it is read exactly as a file would be. Its tables must have been taken out."""
    text = yaml.safe_dump(plain(mapping), sort_keys=False, width=UNWRAPPED)
    document = parse_document(text, SOURCE)
    return Document(SOURCE, document.data, None)


def plain(value: Any, depth: int = 0) -> Any:
    """In the types that YAML has."""
    if depth > MAX_DEPTH:
        raise InputError(f"{SOURCE}: nested deeper than the limit of {MAX_DEPTH} levels")
    if isinstance(value, Mapping):
        return {str(key): plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item, depth + 1) for item in value]
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, os.PathLike | str):
        return str(os.fspath(value))
    raise InputError(f"{SOURCE}: cannot use a {type(value).__name__}; give numbers, text, lists and mappings")


def without_tables(dotted: str, value: Any, frames: dict[str, Any]) -> tuple[str, Any]:
    """An override with any tables in it moved to `frames`, by the name of their entry. A label takes their place."""
    key = dotted.split(".") if dotted else []
    if key in ([], ["observations"]) and isinstance(value, Mapping):
        return dotted, {
            name: without_tables(".".join([*key, str(name)]), item, frames)[1] for name, item in value.items()
        }
    if key[:1] != ["observations"] or len(key) not in (2, 3) or value is None:
        return dotted, value
    label = _label(key[1])
    if len(key) == 3:
        if key[2] not in ("data", "file") or isinstance(value, str | os.PathLike):
            return dotted, value
        frames[key[1]] = as_frame(label, value)
        return f"observations.{key[1]}.file", label
    if is_frame(value) or hasattr(value, "to_dataframe") or is_column(value):
        value = {"data": value}
    if not isinstance(value, Mapping):
        return dotted, value
    tables = [word for word in ("data", "file") if not isinstance(value.get(word), str | os.PathLike | None)]
    columns = {word: item for word, item in value.items() if word not in (*_LISTS, *tables) and is_column(item)}
    if not tables and not columns:
        return dotted, value
    frames[key[1]] = as_frame(label, value[tables[0]] if tables else columns)
    return dotted, {word: item for word, item in value.items() if word not in (*tables[:1], *columns)} | {"file": label}


def _label(name: str) -> str:
    return f"<{name} in memory>"


def still_used(document: Document, frames: Mapping[str, Any]) -> dict[str, Any]:
    """Those that no later override has replaced."""
    entries = (document.data.get("observations") if frames else None) or {}
    files = {name: entry.get("file") for name, entry in entries.items() if isinstance(entry, dict)}
    return {name: frame for name, frame in frames.items() if files.get(name) == _label(name)}
