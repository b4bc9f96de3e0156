"""Messages that a monitor must count and skip, each with words from the reason it gives."""

import msgpack
import numpy as np

COLUMN = np.zeros(3, "<f4").tobytes()
NAMES = [{"name": name, "dtype": "float32"} for name in ("kx", "ky", "energy")]


def header(**changes):
    fields = {"version": 1, "stream": "bad", "sequence": 0, "time": 1.7e9, "columns": NAMES}
    return msgpack.packb({k: v for k, v in (fields | changes).items() if v is not ...})


BAD = {
    "empty": ([b""], "not msgpack"),
    "text": ([b"hello there"], "not msgpack"),
    "pickle": ([b"\x80\x04\x95\x02\x00\x00\x00\x00\x00\x00\x00}\x94."], "not msgpack"),
    "cut-off header": ([header()[:20], *[COLUMN] * 3], "not msgpack"),
    "nested": ([b"\x91" * 100_000], "not msgpack"),
    "claims a huge list": ([b"\xdd\xff\xff\xff\xff"], "not msgpack"),
    "list": ([msgpack.packb([1, 2])], "not a map"),
    "oversized header": ([header(note="x" * 2**21), *[COLUMN] * 3], "limit"),
    "no version": ([header(version=...), *[COLUMN] * 3], "no version"),
    "later version": ([header(version=2), *[COLUMN] * 3], "version 2"),
    "no sequence": ([header(sequence=...), *[COLUMN] * 3], "sequence"),
    "negative sequence": ([header(sequence=-1), *[COLUMN] * 3], "sequence"),
    "time as text": ([header(time="now"), *[COLUMN] * 3], "time"),
    "NaN time": ([header(time=float("nan")), *[COLUMN] * 3], "time"),
    "run as a number": ([header(run=30), *[COLUMN] * 3], "run"),
    "value as text": ([header(values={"bias": "high"}), *[COLUMN] * 3], "bias"),
    "objects": ([header(columns=[{"name": "kx", "dtype": "object"}]), COLUMN], "dtype"),
    "missing frame": ([header(), COLUMN, COLUMN], "2 were sent"),
    "cut-off frame": ([header(), COLUMN, COLUMN, COLUMN[:-1]], "whole number"),
    "short column": ([header(), COLUMN, COLUMN, COLUMN[:-4]], "differ in length"),
    "twin columns": ([header(columns=NAMES[:1] * 2), COLUMN, COLUMN], "twice"),
}
