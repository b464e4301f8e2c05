"""Saved fits: registered dataclasses written to one NetCDF file, with no pickle.

A JSON manifest describes the object as a tree. Its leaves are literals or the names of arrays in the file.
Loading builds only classes registered with `record`, so a file cannot name code to run. The tags and field
names of those classes are the file format; docs/saved-fits.md says how to change them.
"""

import dataclasses
import hashlib
import io
import json
import mmap
import os
import re
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hazardry.core.errors import DataError
from hazardry.core.files import atomic_write

FORMAT_VERSION = 4
T = TypeVar("T")
_RECORDS: dict[str, type] = {}
_TAGS: dict[type, str] = {}
Migration = Callable[[dict[str, Any]], dict[str, Any]]
_MIGRATIONS: dict[str, Migration] = {}


def record(tag: str) -> Callable[[type[T]], type[T]]:
    """Register a dataclass for saving under a tag that never changes.

    Its fields may hold None, numbers, text, lists, tuples, dicts, arrays, DataFrames, xarray Datasets and
    other records. Loading calls the class with those fields.
    """

    def register(cls: type[T]) -> type[T]:
        _RECORDS[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def migration(*tags: str) -> Callable[[Migration], Migration]:
    """Register a function that brings the fields of some records up to date as they are read."""

    def register(function: Migration) -> Migration:
        _MIGRATIONS.update(dict.fromkeys(tags, function))
        return function

    return register


def write(item: Any, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Write a record atomically."""
    import xarray as xr

    writer = _Writer()
    text = json.dumps(writer.encode(item, "fit")).encode()
    arrays = {"manifest": np.frombuffer(text, dtype=np.uint8), **writer.arrays}
    root = xr.Dataset(
        {name: ([f"{name}_{axis}" for axis in range(a.ndim)], a) for name, a in arrays.items()},
        attrs={"format": "hazardry", "format_version": FORMAT_VERSION},
    )
    root.attrs["checksum"] = _checksum(root, writer.datasets)
    with atomic_write(path, overwrite) as temporary:
        image = io.BytesIO()  # HDF5 crashes the process if a write of its own fails
        for group, dataset in [(None, root), *writer.datasets.items()]:
            packed = {name: {"zlib": True, "complevel": 1} for name, v in dataset.data_vars.items() if v.size > 500}
            dataset.to_netcdf(image, mode="a" if group else "w", group=group, engine="h5netcdf", encoding=packed)
        temporary.write_bytes(image.getbuffer())


def read(path: str | os.PathLike[str]) -> Any:
    """Read a record. A truncated, damaged, foreign or newer file raises `DataError`."""
    import h5py
    import xarray as xr

    with Path(path).open("rb") as file:
        if file.read(8) != b"\x89HDF\r\n\x1a\n":
            raise DataError(f"{path} is not a saved hazardry fit: it is not a NetCDF-4 file.")

    def load(group: str | None) -> Any:
        return xr.load_dataset(path, group=group, engine="h5netcdf", decode_times=False, decode_timedelta=False)

    try:
        _check_heaps(path)
        with h5py.File(path) as opened:  # h5netcdf would fail on these too, and again as it is cleared away
            dict(opened.attrs)
        root = load(None)
        if root.attrs.get("format") != "hazardry":
            raise DataError(f"{path} is a NetCDF file, but not a saved hazardry fit.")
        if (version := int(root.attrs["format_version"])) > FORMAT_VERSION:
            raise DataError(
                f"{path} has format version {version}, and this hazardry reads up to {FORMAT_VERSION}. "
                "Upgrade hazardry to open it."
            )
        manifest = json.loads(root["manifest"].to_numpy().tobytes())
        datasets = {name: load(name) for name in _dataset_names(manifest)}
        if _checksum(root, datasets) != root.attrs["checksum"]:
            raise ValueError("its contents do not match their checksum")
        return _decode(manifest, root, datasets)
    except DataError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, AttributeError, RuntimeError) as error:
        raise DataError(f"{path} is truncated or damaged ({error}). Copy or save the fit again.") from error


def _check_heaps(path: str | os.PathLike[str]) -> None:
    """Refuse a damaged "global heap", where HDF5 keeps text. It would read one for ever, deaf to Ctrl-C.

    A heap and each object in it begin with 16 bytes that end in a size. The objects follow each other, padded to
    multiples of 8 bytes, and the one numbered 0 is the free space that runs to the heap's end.
    """
    with Path(path).open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        for start in [heap.start() for heap in re.finditer(rb"GCOL\x01", content)]:
            place, end = start + 16, start + int.from_bytes(content[start + 8 : start + 16], "little")
            if end > len(content):  # no heap, or one that HDF5 refuses by itself
                continue
            while place + 16 <= end:
                number, size = struct.unpack_from("<H6xQ", content, place)
                place += 16 + size + -size % 8 if number else size
                if place > end or (number == 0 and place != end):
                    raise ValueError(f"the block of text at byte {start:,} is broken")


class _Writer:
    """Turns an object into a manifest, collecting its arrays and Datasets."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.datasets: dict[str, Any] = {}

    def encode(self, item: Any, name: str) -> Any:
        import xarray as xr

        if isinstance(item, np.generic):
            item = item.item()
        if item is None or isinstance(item, bool | int | float | str):
            return item
        if type(item) in _TAGS:
            names = [field.name for field in dataclasses.fields(item) if field.init]
            return {"record": _TAGS[type(item)], "fields": {n: self.encode(getattr(item, n), n) for n in names}}
        if type(item) in (list, tuple):
            return {type(item).__name__: [self.encode(part, name) for part in item]}
        if isinstance(item, dict):
            return {"dict": [[self.encode(k, name), self.encode(v, name)] for k, v in item.items()]}
        if isinstance(item, np.ndarray):
            return self._array(item)
        if isinstance(item, pd.DataFrame):
            columns = [[label, self._column(column)] for label, column in item.items()]
            return {"frame": columns, "index": self._array(item.index.to_numpy()), "name": item.index.name}
        if isinstance(item, xr.Dataset):
            name = f"{name}_{len(self.datasets)}" if name in self.datasets else name
            self.datasets[name] = item
            return {"dataset": name}
        raise TypeError(f"The field {name!r} holds a {type(item).__name__}, which cannot be saved.")

    def _column(self, column: pd.Series) -> Any:
        if isinstance(column.dtype, pd.CategoricalDtype):
            return {"codes": self._array(column.cat.codes.to_numpy()), "levels": column.cat.categories.tolist()}
        return self._array(column.to_numpy())

    def _array(self, array: np.ndarray) -> Any:
        if array.dtype.kind in "OUT" or array.size == 0 or array.ndim == 0:
            dtype = array.dtype.str if array.dtype.kind in "biuf" else "O"
            return {"values": array.ravel().tolist(), "shape": array.shape, "dtype": dtype}
        name = f"array{len(self.arrays)}"
        self.arrays[name] = array.view(np.int64) if array.dtype.kind in "mM" else array
        return {"array": name, "dtype": array.dtype.str}


def _decode(node: Any, root: Any, datasets: dict[str, Any]) -> Any:
    def part(child: Any) -> Any:
        return _decode(child, root, datasets)

    match node:
        case {"record": tag, "fields": fields}:
            if tag not in _RECORDS:
                raise DataError(
                    f"The file holds a {tag!r}, which is unknown. Define your own part, or upgrade hazardry."
                )
            return _RECORDS[tag](**_MIGRATIONS.get(tag, dict)({name: part(value) for name, value in fields.items()}))
        case {"list": items}:
            return [part(item) for item in items]
        case {"tuple": items}:
            return tuple(part(item) for item in items)
        case {"dict": pairs}:
            return {part(key): part(value) for key, value in pairs}
        case {"array": name, "dtype": dtype}:
            return root[name].to_numpy().astype(dtype)
        case {"values": values, "shape": shape, "dtype": dtype}:
            return np.array(values, dtype=dtype).reshape(shape)
        case {"codes": codes, "levels": levels}:
            return pd.Categorical.from_codes(part(codes), levels)
        case {"frame": columns, "index": index, "name": name}:
            return pd.DataFrame({k: part(v) for k, v in columns}, index=pd.Index(part(index), name=name))
        case {"dataset": name}:
            return datasets[name]
        case dict() | list():
            raise ValueError("its manifest has an unknown entry")
    return node


def _dataset_names(node: Any) -> list[str]:
    if isinstance(node, dict) and list(node) == ["dataset"]:
        return [node["dataset"]]
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return [name for child in children for name in _dataset_names(child)]


def _checksum(root: Any, datasets: dict[str, Any]) -> str:
    digest = hashlib.sha256()
    for dataset in (root, *(datasets[name] for name in sorted(datasets))):
        for name in sorted(dataset.data_vars):
            values = dataset[name].to_numpy().astype("<f8")
            digest.update(np.where(np.isnan(values), np.nan, values).tobytes())
    return digest.hexdigest()
