"""What one warm refresh of the default method would ask of a GPU, counted on the CPU.

    python -m benchmarks.device_traffic [--small]

A launch is one call of a compiled function or of a single operation, however many kernels a GPU
would run for it. Nothing is timed. The exit status is 1 if a target is missed.
"""

import copy
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import click
import numpy as np
from tensorflow.python import pywrap_tfe
from tensorflow.python.eager import context
from tensorflow.python.framework import constant_op, ops

from bandwatch.adapters._simulator._catalogue import square_grid, wse2_crystal
from bandwatch.solver._refine._kernels import choose_engine
from bandwatch.solver._refine._tracker import RefinedTracker
from benchmarks.accuracy import problem_for


@contextmanager
def counting() -> Iterator[Counter]:
    """Counts at TensorFlow's own doors, so that nothing rests on the back end's word."""
    tally: Counter = Counter()

    def spy(owner: Any, name: str, key: str, amount: Callable[[Any], int] = lambda _: 1) -> Any:
        real = getattr(owner, name)

        def counted(*args: Any, **options: Any) -> Any:
            result = real(*args, **options)
            tally[key] += amount(result)
            return result

        return patch.object(owner, name, counted)

    def size(tensor: Any) -> int:
        return tensor.shape.num_elements() * tensor.dtype.size

    with ExitStack() as stack:
        for one in (
            spy(pywrap_tfe, "TFE_Py_Execute", "launches"),
            spy(pywrap_tfe, "TFE_Py_FastPathExecute", "launches"),
            spy(ops._EagerTensorBase, "_numpy", "reads"),
            spy(ops._EagerTensorBase, "numpy", "bytes back", lambda array: array.nbytes),
            spy(constant_op, "convert_to_eager_tensor", "bytes", size),
            spy(context.Context, "add_c_function", "traces"),
        ):
            stack.enter_context(one)
        yield tally


@click.command(help=__doc__)
@click.option("--small", is_flag=True, help="Try the script on a small case.")
def main(small: bool) -> None:
    nodes, bands, electrons = (48, 2, 2e5) if small else (256, 14, 2e6)
    crystal = wse2_crystal(bands, square_grid(1.9, nodes, -8.0, 0.45, 470))
    rng = np.random.default_rng(0)
    windows = [crystal.counts(crystal.grid, electrons, rng) for _ in range(3)]
    cpu = RefinedTracker(problem_for(crystal, backend="numba"))
    cpu.fit(windows[0])
    # Both go on from one cold start, which TensorFlow would take many minutes over on a CPU.
    device = copy.copy(cpu._inner)
    device._engine = choose_engine("tensorflow")
    cpu.fit(windows[1])
    device.fit(windows[1])
    with counting() as tally:
        theirs = device.fit(windows[2])
    ours = cpu.fit(windows[2])
    if theirs.tuning["cold_start"] or theirs.backend != "tensorflow":
        raise SystemExit("the refresh was not a warm one on TensorFlow")
    apart = (np.abs(theirs.energy - ours.energy) / ours.uncertainty)[ours.supported]
    rows = [
        ("Launches", tally["launches"], 50),
        ("Blocking reads", tally["reads"], 50),
        ("MB to the device", tally["bytes"] / 1e6, 40),
        ("Functions traced", tally["traces"], 0),
        ("Largest distance from the CPU path's bands, in their errors", apart.max(), 0.1),
    ]
    print("| what | measured | target | |\n|---|---|---|---|")
    for what, measured, target in rows:
        print(
            f"| {what} | {measured:.3g} | {target} | {'MISSED' if measured > target else 'met'} |"
        )
    print(f"| RMS distance, in their errors | {np.sqrt(np.mean(apart**2)):.3g} | | |")
    print(f"| MB from the device | {tally['bytes back'] / 1e6:.3g} | | |")
    sys.exit(any(measured > target for _, measured, target in rows))


if __name__ == "__main__":
    main()
