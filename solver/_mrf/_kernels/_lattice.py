"""The Markov random field's graph and prior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Lattice:
    """Nearest neighbours on a grid of any dimension, its nodes numbered in C order.

    Band ``b`` pays ``stiffness[b] · weight · (difference in bins)²`` for each link, so that
    ``stiffness`` is ΔE²/2η². A missing neighbour is the node itself, with no weight.
    """

    neighbour: np.ndarray  # int32 (node, link)
    weight: np.ndarray  # float32 (node, link)
    odd: np.ndarray  # bool (node,): the checkerboard's colour
    stiffness: np.ndarray  # (band,)

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        stiffness: np.ndarray,
        links: Sequence[np.ndarray | float] | None = None,
    ) -> "Lattice":
        """``links`` weighs each axis, with one number or one for each gap between its nodes."""
        number = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        axes = [axis for axis, size in enumerate(shape) if size > 1] or [0]
        neighbour = np.repeat(number[..., None], 2 * len(axes), axis=-1)
        weight = np.zeros(neighbour.shape, np.float32)
        for i, axis in enumerate(axes):
            along = np.moveaxis(number, axis, -1)
            for link, here, there in (
                (2 * i, slice(1, None), slice(-1)),
                (2 * i + 1, slice(-1), slice(1, None)),
            ):
                np.moveaxis(neighbour[..., link], axis, -1)[..., here] = along[..., there]
                np.moveaxis(weight[..., link], axis, -1)[..., here] = links[axis] if links else 1
        odd = np.indices(shape).sum(axis=0).ravel() % 2 == 1
        flat = (number.size, -1)
        return cls(neighbour.reshape(flat), weight.reshape(flat), odd, np.asarray(stiffness, float))
