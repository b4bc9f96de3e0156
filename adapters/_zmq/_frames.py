"""An analyser's frame within a message. docs/reference/wire.md is its definition."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from ...solver._core import InputError

if TYPE_CHECKING:
    import xarray as xr


class _Axis(BaseModel):
    model_config = ConfigDict(strict=True)

    name: str
    centres: list[float]
    attrs: dict[str, str] = Field(default_factory=dict)
    energy_shift: list[float] | None = None


class FrameLayout(BaseModel):
    model_config = ConfigDict(strict=True)

    axes: list[_Axis] = Field(min_length=2, max_length=4)
    header: dict[str, str | int | float | list[int]] = Field(default_factory=dict)

    def filled(self, counts: np.ndarray) -> "xr.DataArray":
        # Senders of events need not wait for xarray to load.
        import xarray as xr

        shape = [len(axis.centres) for axis in self.axes]
        if math.prod(shape) != len(counts):
            raise InputError(f"the frame holds {len(counts):,} values, but its axes give {shape}")
        coords: dict[str, Any] = {a.name: (a.name, a.centres, a.attrs) for a in self.axes}
        for axis in (axis for axis in self.axes if axis.energy_shift):
            coords["energy_shift"] = axis.name, axis.energy_shift
        try:
            names = [axis.name for axis in self.axes]
            return xr.DataArray(counts.reshape(shape), coords, names, attrs=self.header)
        except ValueError as error:
            raise InputError(f"the frame's axes do not fit together ({str(error)[:200]})") from None


def layout_of(frame: "xr.DataArray") -> dict[str, Any]:
    """A `FrameLayout` as plain data. Of the attributes, numbers and texts are kept."""
    if not 2 <= frame.ndim <= 4 or not {*frame.dims} <= {*frame.coords}:
        raise InputError("a frame needs two to four axes, each with its coordinates")
    axes = []
    for name in frame.dims:
        attrs = {key: text for key, text in frame[name].attrs.items() if isinstance(text, str)}
        axes.append({"name": name, "centres": frame[name].data.tolist(), "attrs": attrs})
        if "energy_shift" in frame[name].coords:
            axes[-1]["energy_shift"] = frame["energy_shift"].data.tolist()
    given = frame.attrs | {name: c.item() for name, c in frame.coords.items() if not c.ndim}
    plain = {str(k): v.item() if isinstance(v, np.generic) else v for k, v in given.items()}
    kept = {k: v for k, v in plain.items() if type(v) in (str, int, float) or k == "fully_swept"}
    return {"axes": axes, "header": kept}
