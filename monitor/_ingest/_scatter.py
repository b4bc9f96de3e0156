"""Adding events to a histogram, and taking them out again."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from .._contracts import INVALID

#: How many events ahead a voxel is asked for. A full-size cube is far larger than any cache.
AHEAD = 48


def scatter(cube: np.ndarray, voxels: np.ndarray, sign: int = 1) -> tuple[int, int]:
    """Add ``sign`` to the flat uint32 ``cube`` at each voxel; count the (outside, invalid) rest."""
    voxels = np.ascontiguousarray(voxels, np.uint32).view()
    voxels.flags.writeable = False
    return _scatter(cube, voxels, np.uint32(sign % 2**32))


@intrinsic
def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        word = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_writing, keep_close, is_data = word(1), word(3), word(1)
        builder.call(prefetch, [address, for_writing, keep_close, is_data])

    return types.void(array, types.uint64), generate


@njit(cache=True, nogil=True)
def _scatter(cube: np.ndarray, voxels: np.ndarray, step: np.uint32) -> tuple[int, int]:
    # Whether an event is on the grid cannot be predicted, so the hits are first gathered
    # without a branch.
    block = 4096
    hits = np.zeros(block + AHEAD, np.uint32)
    binned = invalid = 0
    for start in range(0, voxels.size, block):
        n = 0
        for voxel in voxels[start : start + block]:
            hits[np.uint64(n)] = voxel
            n += voxel < cube.size
            invalid += voxel == INVALID
        hits[n] = 0
        for i in range(n):
            _prefetch(cube, np.uint64(hits[i + AHEAD]))
            cube[hits[i]] += step
        binned += n
    return voxels.size - binned - invalid, invalid
