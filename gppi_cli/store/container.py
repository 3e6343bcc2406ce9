"""Groups of arrays with named dimensions, to and from the bytes of an HDF5 (netCDF-4) file."""

import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from gppi_cli.numerics.axes import Array

_BOOKKEEPING = ("_", "CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST")
_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"


@dataclass
class Group:
    attributes: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    groups: dict[str, "Group"] = field(default_factory=dict)
    dimensions: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def put(self, name: str, values: Any, *dimensions: str) -> None:
        self.arrays[name], self.dimensions[name] = np.asarray(values), dimensions

    def group(self, name: str) -> "Group":
        return self.groups.setdefault(name, Group())


def encode(root: Group) -> bytes:
    stream = io.BytesIO()
    with h5netcdf.File(stream, "w") as file:
        _write(file, root, set())
    return stream.getvalue()


def _write(target: Any, group: Group, inherited: set[str]) -> None:
    known = set(inherited)
    target.attrs.update(group.attributes)
    for name, values in group.arrays.items():
        for dimension, size in zip(group.dimensions[name], values.shape, strict=True):
            if dimension not in known:
                target.dimensions[dimension] = size
                known.add(dimension)
        is_text = values.dtype.kind == "U"
        data, dtype = (values.astype(object), h5py.string_dtype()) if is_text else (values, values.dtype)
        target.create_variable(name, group.dimensions[name], dtype, data)
    for name, child in group.groups.items():
        _write(target.create_group(name), child, known)


def decode(path: Path) -> Group:
    """The file's attributes and arrays, and the root's dimensions; raises whatever h5py raises for a damaged one."""
    with h5py.File(path, "r") as file:
        root = _read(file)
        for name in root.arrays:
            scales = [name] if file[name].is_scale else [dimension[0].name for dimension in file[name].dims]
            root.dimensions[name] = tuple(scale.removeprefix("/") for scale in scales)
        return root


def decode_attributes(path: Path) -> dict[str, Any]:
    """The root's attributes alone, which is far quicker."""
    with h5py.File(path, "r") as file:
        return _attributes(file)


def _attributes(source: Any) -> dict[str, Any]:
    return {name: _plain(source.attrs[name]) for name in source.attrs if not name.startswith(_BOOKKEEPING)}


def _read(source: Any) -> Group:
    group = Group(_attributes(source))
    for name in source:
        if not isinstance(source.get(name, getlink=True), h5py.HardLink):
            continue
        item = source[name]
        if isinstance(item, h5py.Group):
            group.groups[name] = _read(item)
        elif not bytes(item.attrs.get("NAME", b"")).startswith(_BARE_DIMENSION):
            is_text = h5py.check_string_dtype(item.dtype)
            group.arrays[name] = np.asarray(item.asstr()[()], dtype=str) if is_text else np.asarray(item[()])
    return group


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode() if isinstance(value, bytes) else value
