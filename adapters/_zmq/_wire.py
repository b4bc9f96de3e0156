"""The event message, as functions that touch no socket. docs/reference/wire.md defines it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar, get_args

import msgpack
import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ...monitor._contracts import EventBatch
from ...solver._core import InputError

if TYPE_CHECKING:
    import xarray as xr

VERSION = 1
MAX_MESSAGE_BYTES = 256 * 2**20
MAX_HEADER_BYTES = 2**20
MAX_COLUMNS = 256

DType = Literal[
    "uint8", "uint16", "uint32", "uint64", "int8", "int16", "int32", "int64", "float32", "float64"
]
Name = Annotated[str, Field(max_length=1000)]
Count = Annotated[int, Field(ge=0, lt=2**62)]
Model = TypeVar("Model", bound=BaseModel)


class _Strict(BaseModel):
    # Unknown keys are ignored, which leaves room to add some within a version.
    model_config = ConfigDict(strict=True)


class _Column(_Strict):
    name: Name
    dtype: DType


class _Axis(_Strict):
    name: str
    centres: list[float]
    attrs: dict[str, str] = Field(default_factory=dict)
    energy_shift: list[float] | None = None


class _Frame(_Strict):
    """The layout of an analyser's image, whose counts travel as a column."""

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


class _Header(_Strict):
    stream: Name
    run: Name = ""
    sequence: Count
    time: float = Field(allow_inf_nan=False)
    columns: list[_Column] = Field(default_factory=list, max_length=MAX_COLUMNS)
    values: dict[Name, float] = Field(default_factory=dict)
    first_event: Count | None = None
    end: bool = False
    frame: _Frame | None = None


@dataclass(frozen=True, eq=False)
class Message:
    stream: str
    sequence: int
    batch: EventBatch
    #: Whether the run ends after this batch.
    end: bool = False
    #: Whether the sender gave ``batch.first_event``.
    numbered: bool = True


def encode(message: Message) -> list[Any]:
    """The frames of a message: the header, then one buffer for each column."""
    batch, arrays = message.batch, []
    columns = batch.columns if batch.frame is None else {"frame": batch.frame.data.ravel()}
    for name, column in columns.items():
        array = np.asarray(column)
        if batch.frame is None and (array.ndim != 1 or len(array) != len(batch)):
            raise InputError(f"column {name!r} is not a 1-D array of {len(batch)} values")
        if array.dtype.name not in get_args(DType):
            raise InputError(f"column {name!r} has type {array.dtype}, which cannot be sent")
        arrays.append(np.ascontiguousarray(array, array.dtype.newbyteorder("<")))
    if batch.time is None or not np.isfinite(batch.time):
        raise InputError("a message needs a time")
    _check_size(sum(array.nbytes for array in arrays))
    header = {
        "version": VERSION,
        "stream": message.stream,
        "run": batch.run,
        "sequence": message.sequence,
        "time": float(batch.time),
        "columns": [
            {"name": name, "dtype": array.dtype.name}
            for name, array in zip(columns, arrays, strict=True)
        ],
        "values": {name: float(value) for name, value in batch.values.items()},
        "first_event": int(batch.first_event) if message.numbered else None,
        "end": message.end,
    }
    if batch.frame is not None:
        header["frame"] = _layout_of(batch.frame)
    return [msgpack.packb(header), *(array.data for array in arrays)]


def _layout_of(frame: "xr.DataArray") -> dict[str, Any]:
    """A `_Frame` as plain data. Of the attributes, numbers and texts are kept."""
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


def decode(frames: Sequence[Any]) -> Message:
    """Read a message without copying its columns, or raise `InputError` saying what is wrong."""
    views = [memoryview(frame).cast("B") if len(frame) else memoryview(b"") for frame in frames]
    _check_size(sum(map(len, views[1:])))
    header = unpack(views[0] if views else b"", _Header)
    if len(views) - 1 != len(header.columns):
        raise InputError(f"{len(header.columns)} columns are named, but {len(views) - 1} were sent")
    columns = {}
    for column, view in zip(header.columns, views[1:], strict=True):
        dtype = np.dtype(column.dtype).newbyteorder("<")
        if len(view) % dtype.itemsize:
            raise InputError(f"column {column.name!r} is not a whole number of {column.dtype}")
        if column.name in columns:
            raise InputError(f"column {column.name!r} is named twice")
        # ZeroMQ packs small frames together, so one may start at an odd address.
        columns[column.name] = np.require(np.frombuffer(view, dtype), column.dtype, "A")
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError("the columns differ in length")
    batch = EventBatch(columns, header.time, header.values, header.first_event or 0, header.run)
    if header.frame:
        if [*columns] != ["frame"]:
            raise InputError("a frame's counts must be the only column, named 'frame'")
        batch = replace(batch, columns={}, frame=header.frame.filled(columns["frame"]))
    return Message(
        header.stream, header.sequence, batch, header.end, header.first_event is not None
    )


def unpack(frame: bytes | memoryview, model: type[Model]) -> Model:
    """A versioned msgpack map, checked against ``model``."""
    if len(frame) > MAX_HEADER_BYTES:
        raise InputError(f"the header exceeds the limit of {MAX_HEADER_BYTES:,} bytes")
    try:
        fields = msgpack.unpackb(frame)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise InputError("the header is not msgpack") from None
    if not isinstance(fields, dict):
        raise InputError("the header is not a map")
    version = fields.get("version")
    if type(version) is not int:
        raise InputError("the header has no version number")
    if version != VERSION:
        raise InputError(f"it has format version {version}, and only {VERSION} is known")
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"]))
        raise InputError(f"key {key[:100]!r}: {first['msg']}") from None


def _check_size(size: int) -> None:
    if size > MAX_MESSAGE_BYTES:
        raise InputError(f"{size:,} bytes exceed the limit of {MAX_MESSAGE_BYTES:,} for a message")
