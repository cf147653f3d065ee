"""The variables of a MATLAB file of any version, as dicts, lists, arrays and text."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from scipy import io

from ddrlib.files.columns import TooLargeError, check_size
from ddrlib.files.text import showing_progress

NUMERIC = {"double", "single", "logical"} | {
    f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)
}
DEPTH = 30  # of structures within structures


class Unreadable(NamedTuple):
    """A variable that holds something else."""

    what: str


def load_variables(path: Path) -> dict[str, Any]:
    """Return each variable. A structure is a dict; an array of them, or of cells, is a list."""
    try:
        if h5py.is_hdf5(path):  # saved with -v7.3
            with h5py.File(path, "r") as file:
                sizes: list[int] = []
                file.visititems(lambda _, item: sizes.append(getattr(item, "size", None) or 0))
                check_size(sum(sizes))
                return _from_hdf5(file, 0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about objects, which are named as left out
            check_size(_declared_cells(path))
            with path.open("rb") as saved, showing_progress(saved, "reading") as watched:
                content = io.loadmat(watched, simplify_cells=True)
    except TooLargeError:
        raise
    except Exception as error:  # both readers fail in many ways on a damaged file
        raise ValueError(f"it is no MATLAB file, or is damaged ({error})") from None
    variables = {}
    for name, value in content.items():
        if isinstance(value, io.matlab.MatlabOpaque) and name == "None":
            name = value[0][0].decode(errors="replace")  # scipy loses an object's name
        if not name.startswith("__"):
            variables[name] = _from_scipy(value)
    return variables


def _declared_cells(path: Path) -> int:
    try:
        return sum(math.prod(shape) for _, shape, held in io.whosmat(path) if held in NUMERIC)
    except TypeError:  # scipy cannot list a file with an object in it
        return 0


def _from_scipy(value: Any) -> Any:
    if isinstance(value, io.matlab.MatlabOpaque | io.matlab.MatlabObject):
        return Unreadable("an object")
    if isinstance(value, io.matlab.mat_struct):
        value = {name: field for name, field in vars(value).items() if name[0] != "_"}
    if isinstance(value, dict):
        return {name: _from_scipy(field) for name, field in value.items()}
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        return [_from_scipy(item) for item in (value if isinstance(value, list) else value.flat)]
    if isinstance(value, str):
        return value
    if isinstance(value, np.ndarray | np.generic | int | float | complex):
        array = np.asarray(value)
        return " ".join(array.flat) if array.dtype.kind == "U" else array
    return Unreadable("a sparse matrix or a function")


def _from_hdf5(item: Any, depth: int) -> Any:
    if depth > DEPTH:
        return Unreadable("nested too deeply")
    held = item.attrs.get("MATLAB_class", b"")
    held = held.decode() if isinstance(held, bytes) else str(held)
    if isinstance(item, h5py.Group):
        if held not in ("", "struct"):
            return Unreadable("an object or a sparse matrix")
        # Only what this file itself holds: HDF5 can link to other files.
        names = [
            n for n in item if n[0] != "#" and type(item.get(n, getlink=True)) is h5py.HardLink
        ]
        fields = {name: _from_hdf5(item[name], depth + 1) for name in names}
        # In an array of structures, each field is a list that has no class of its own.
        if held and names and all("MATLAB_class" not in item[name].attrs for name in names):
            return [
                dict(zip(names, row, strict=True)) for row in zip(*fields.values(), strict=True)
            ]
        return fields
    if item.attrs.get("MATLAB_empty"):
        return np.empty(0)
    if h5py.check_ref_dtype(item.dtype):
        return [_from_hdf5(item.file[reference], depth + 1) for reference in item[()].flat]
    if held == "char":
        return item[()].astype("<u2").tobytes().decode("utf-16-le", "replace")
    if held not in {"", *NUMERIC} or item.external or item.is_virtual:
        return Unreadable("an object")
    return np.squeeze(item[()].T)  # MATLAB stores by columns
