"""The data as the paper's algorithm sees them."""

import math
from functools import reduce

import numpy as np

from .._core import Counts, InputError, Problem
from ._fold import Fold
from ._kernels import NumbaBackend
from ._survey import Survey
from ._tuning import Tuning


def preprocess_for_display(
    problem: Problem, counts: Counts, slice_index: int | None = None
) -> np.ndarray:
    """The whole grid symmetrised, equalised and smoothed: float32 (kx, ky, energy) or (k, energy).

    Of a fourth axis it shows the slice ``slice_index``, or the sum of all.
    """
    slices, shape = math.prod(counts.nodes[2:]), (*counts.nodes[:2], counts.shape[-1])
    if slices > 1 and slice_index is not None and not 0 <= slice_index < slices:
        raise InputError(f"there is no slice {slice_index} among {slices}")
    if len(counts.nodes) > 2:
        first = np.arange(math.prod(shape[:2])).reshape(shape[:2]) * slices
        wanted = range(slices) if slice_index is None or slices == 1 else [slice_index]
        counts = Counts.from_dense(reduce(np.add, (counts.spectra(first + i) for i in wanted)))
    fold, survey = Fold(problem.axes[:2], problem.symmetry), Survey.of(counts)
    tuning = Tuning.of(problem, counts, survey, fold, None)
    recipe = tuning.recipe(problem.options.preprocessing, counts, survey, fold, 0)
    # The picture is wanted on the host, and must not queue behind the solver on a GPU.
    backend = NumbaBackend()
    return backend.enhance(backend.symmetrise(counts, recipe), recipe).reshape(shape)
