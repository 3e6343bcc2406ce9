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
# This ends the name of an array that shares it with a group. No name in a spec can hold it.
_BESIDE_GROUP = ".array"


@dataclass
class Group:
    attributes: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    groups: dict[str, "Group"] = field(default_factory=dict)
    dimensions: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def put(self, name: str, values: Any, *dimensions: str) -> None:
        self.arrays[name] = np.asarray(values)
        self.dimensions[name] = dimensions

    def group(self, name: str) -> "Group":
        return self.groups.setdefault(name, Group())


def encode(root: Group) -> bytes:
    stream = io.BytesIO()
    with h5netcdf.File(stream, "w") as file:
        _write(file, root, {})
    return stream.getvalue()


def _write(target: Any, group: Group, inherited: dict[str, int]) -> None:
    sizes = dict(inherited)
    target.attrs.update(group.attributes)
    for name, values in group.arrays.items():
        dimensions = []
        for wanted, size in zip(group.dimensions[name], values.shape, strict=True):
            dimension = _free_dimension(wanted, size, group, sizes)
            dimensions.append(dimension)
            if dimension not in sizes:
                target.dimensions[dimension] = sizes[dimension] = size
        is_text = values.dtype.kind == "U"
        data, dtype = (values.astype(object), h5py.string_dtype()) if is_text else (values, values.dtype)
        stored_name = name + _BESIDE_GROUP if name in group.groups else name
        target.create_variable(stored_name, tuple(dimensions), dtype, data)
    visible = {name: size for name, size in sizes.items() if name not in inherited or not _is_hidden(name, group)}
    for name, child in group.groups.items():
        _write(target.create_group(name), child, visible)


def _free_dimension(name: str, size: int, group: Group, sizes: dict[str, int]) -> str:
    """Users name axes and populations, so a dimension's name may be taken. It then gains underscores."""
    while sizes.get(name, size) != size or _is_hidden(name, group):
        name += "_"
    return name


def _is_hidden(dimension: str, group: Group) -> bool:
    """Whether its name is that of a member of the group, other than its own coordinates."""
    return dimension in group.groups or group.dimensions.get(dimension, (dimension,)) != (dimension,)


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
            values = np.asarray(item.asstr()[()], dtype=str) if is_text else np.asarray(item[()])
            group.arrays[name.removesuffix(_BESIDE_GROUP)] = values
    return group


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode() if isinstance(value, bytes) else value
