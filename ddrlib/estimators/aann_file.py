"""One trained autoassociative network as plain arrays, and the file that holds such networks."""

from __future__ import annotations

import io
import os
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddrlib.atomic import write_whole
from ddrlib.checks import Array, Indices

FORMAT = 2


@dataclass(frozen=True, eq=False)
class Part:
    """A network. `names`, `lags`, `centre` and `spread` list its inputs, then its outputs."""

    sizes: Indices
    weights: Array
    names: NDArray[np.str_]
    lags: Indices
    fed_back: Indices  # by input: 1 for an estimate, 0 for a reading
    centre: Array
    spread: Array
    low: Array
    high: Array
    training: Array  # a row for each restart: objective, adjustment, failed, kept
    sigma: Array  # by output; NaN if it is not known
    dt: Array  # one entry: the sampling interval of the training data, or NaN

    @property
    def inputs(self) -> list[tuple[str, int]]:
        """The name and the lag of each input."""
        return [*zip(self.names.tolist(), self.lags.tolist(), strict=True)][: self.sizes[0]]

    @property
    def outputs(self) -> list[tuple[str, int]]:
        """The name and the lag of each output."""
        return [*zip(self.names.tolist(), self.lags.tolist(), strict=True)][self.sizes[0] :]

    @property
    def labels(self) -> list[str]:
        """The outputs' columns in a result."""
        return [f"{name}[t-{lag}]" if lag else name for name, lag in self.outputs]

    def __post_init__(self) -> None:
        sizes = self.sizes
        if sizes.shape != (5,) or sizes.dtype.kind != "i" or sizes.min() < 1:
            raise ValueError("it must have five layers")
        shapes = dict.fromkeys(["names", "lags", "centre", "spread"], sizes[0] + sizes[4])
        shapes |= dict.fromkeys(["fed_back", "low", "high"], sizes[0])
        shapes |= {"sigma": sizes[4], "dt": 1}
        shapes["weights"] = (sizes[:-1] + 1) @ sizes[1:]
        for name, length in shapes.items():
            if getattr(self, name).shape != (length,):
                raise ValueError(f"its {name} do not fit its layers")
        if self.lags.dtype.kind != "i" or self.lags.min() < 0 or self.training.shape[1:] != (4,):
            raise ValueError("its lags or its training record are not valid")


def save_parts(path: str | os.PathLike[str], parts: Sequence[Part]) -> None:
    """Write networks to a NumPy archive."""
    arrays = {
        f"{i}_{f.name}": getattr(part, f.name) for i, part in enumerate(parts) for f in fields(Part)
    }
    archive = io.BytesIO()
    np.savez(archive, format=FORMAT, networks=len(parts), **arrays)
    write_whole(Path(path), archive.getvalue())


def load_parts(path: str | os.PathLike[str]) -> list[Part]:
    """Read what `save_parts` wrote."""
    content = Path(path).read_bytes()
    try:
        if not zipfile.is_zipfile(io.BytesIO(content)):
            raise ValueError("it is no NumPy archive")
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            if (version := int(archive["format"])) <= FORMAT:
                return [_part(archive, i, version) for i in range(int(archive["networks"]))]
    except (IndexError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not a saved AANN, or is damaged: {error.args[0]}") from None
    raise ValueError(
        f"{path} has format {version}, and this ddrlib reads up to {FORMAT}; upgrade it"
    )


def _part(archive: Mapping[str, Any], i: int, version: int) -> Part:
    arrays: dict[str, Any] = {}
    if version == 1:  # it holds neither of these
        arrays = {"sigma": np.full(archive[f"{i}_sizes"][-1], np.nan), "dt": np.full(1, np.nan)}
    stored = [f.name for f in fields(Part) if f.name not in arrays]
    return Part(**arrays, **{name: archive[f"{i}_{name}"] for name in stored})
