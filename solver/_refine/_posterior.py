"""The Gaussian approximation to the posterior: curvature, Newton steps and error bars."""

from contextlib import suppress

import numpy as np
from numba import njit

from .._core import CORES, Sites, map_on_cores
from ._kernels import Cholesky, Engine
from ._model import OWN, Model

#: So many products take longer than handing some of them to another thread.
_WORTH_SHARING = 5e7


class Posterior:
    """The curvature of the log posterior in all free unknowns together.

    The likelihood's part is its Fisher information. That varies slowly with momentum, so it is
    summed over a few sites for each mode, at a cost that does not grow with the grid.
    """

    def __init__(self, model: Model, engine: Engine, electrons: np.ndarray) -> None:
        """``electrons`` is (cell, slice), already divided by the noise scale."""
        self.model = model
        self.sites = sites = model.domain.sites(int(np.clip(5 * model.sizes.max(), 200, 3000)))
        self.electrons = sites.gather(electrons).astype(np.float32)
        #: What one electron tells of each band's energy, in 1/unit², as (site, slice, band).
        self.sharpness = np.zeros((*self.electrons.shape, model.bands), np.float32)
        self._data = self._curvature(engine)
        #: What the data would tell of each unknown if all others were known.
        self.diagonal = np.diag(self._data).astype(float)
        self.factorise()

    def factorise(self) -> None:
        """Combine the likelihood's curvature with the model's prior as it now stands."""
        self._secants: list[tuple[np.ndarray, np.ndarray, float]] = []
        matrix = self._data.copy()
        prior = self.model.add_precision(matrix)
        # In single precision, the curvature may fall just short of being definite.
        for slack in 2e-6 * 10.0 ** np.arange(9):
            with suppress(FloatingPointError):
                self._factor = Cholesky(matrix, (1 + slack) * self.diagonal + prior)
                return
        raise FloatingPointError("the fit's curvature is not finite")

    def learn(self, step: np.ndarray, fall: np.ndarray) -> None:
        """Let `solve` allow for the ``fall`` of the gradient along a step that has been tried.

        Where measured lines are not of the model's shape, the Fisher information misses much of
        the curvature. The error bars still rest on that information alone.
        """
        self._secants.append((step, fall, float(step @ fall)))

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Newton's step, with the BFGS correction for each secant."""
        shares = []
        for step, fall, bend in reversed(self._secants):
            shares.append(step @ gradient / bend)
            gradient = gradient - shares[-1] * fall
        newton = self._factor.solve(gradient)
        for step, fall, bend in self._secants:
            newton += step * (shares.pop() - fall @ newton / bend)
        return newton

    def curvature(self, step: np.ndarray) -> float:
        return self._factor.quadratic(step)

    @property
    def variances(self) -> np.ndarray:
        return self._factor.inverse_diagonal

    def block(self, places: np.ndarray) -> np.ndarray:
        """The covariance among some unknowns."""
        return self._factor.inverse_among(places)

    @property
    def occam(self) -> float:
        """The log of the share of the prior's volume that the posterior fills."""
        prior = self.model.pack(self.model.variance, self.model.step_variance)
        return -float(np.log(self._factor.root_diagonal * np.sqrt(prior)).sum())

    def variance(self, field: int, sites: Sites, modes: np.ndarray) -> np.ndarray:
        """A field's variance as (site, slice), whatever all other unknowns may be.

        ``modes`` holds enough of the domain's modes at the sites.
        """
        model = self.model
        mine = np.arange(len(model.free))[:, None] == field
        chosen = model.pack(
            mine & model.free, np.broadcast_to(mine[: model.fields], model.steps.shape)
        )
        covariance = self.block(np.flatnonzero(chosen))
        columns = self._columns(field, sites, modes)
        size, moving = columns.shape[1], modes[:, : model.step_free[field].sum()]
        static = np.einsum("sm,sm->s", columns @ covariance[:size, :size], columns)
        out = np.repeat(static[:, None], model.slices, axis=1)
        if model.slices > 1 and moving.size:
            shape = (model.slices - 1, moving.shape[1])
            cross = covariance[:size, size:].reshape(size, *shape).cumsum(axis=1)
            walk = covariance[size:, size:].reshape(shape + shape).cumsum(axis=0).cumsum(axis=2)
            for t in range(model.slices - 1):
                both = 2 * columns @ cross[:, t] + moving @ walk[t, :, t]
                out[:, t + 1] += np.einsum("sm,sm->s", both, moving)
        return np.maximum(out, 0)

    def _columns(self, parameter: int, sites: Sites, modes: np.ndarray) -> np.ndarray:
        free = self.model.free[parameter]
        columns = modes[:, : free[OWN:].sum()]
        if free[:OWN].any():
            return np.hstack([self.model.own[parameter][free[:OWN]][:, sites.cells].T, columns])
        return columns

    def _curvature(self, engine: Engine) -> np.ndarray:
        """The upper triangle of the likelihood's curvature. Fills in `sharpness` on the way."""
        model, sites = self.model, self.sites
        spectra, tables = model.spectra(sites.cells)
        modes = model.domain.modes_at(sites.cells, max(model.sizes.max(), model.steps.shape[2]))
        chosen = np.flatnonzero(
            model.free.any(axis=1) | (np.arange(model.parameters) < model.bands)
        )
        static = np.hstack([self._columns(p, sites, modes) for p in chosen.tolist()])
        sizes = model.free[chosen].sum(axis=1)
        step_sizes = model.step_free[chosen[chosen < model.fields]].sum(axis=1)
        moving = np.hstack([modes[:, :size] for size in step_sizes])
        first, width = static.shape[1], moving.shape[1]
        out = np.zeros((first + width * (model.slices - 1),) * 2, np.float32)
        # A step moves every later slice, so the information is summed from the last one back.
        local = np.zeros((len(sites.cells), len(sizes), len(sizes)), np.float32)
        for t in reversed(range(model.slices)):
            if self.electrons[:, t].any():
                one = engine.information(spectra.take(slice(t, None, model.slices)), tables, chosen)
                self.sharpness[:, t] = one.diagonal(axis1=1, axis2=2)[:, model.energy]
                one *= self.electrons[:, t, None, None]
                local += one
            if t and width:
                here = slice(first + width * (t - 1), first + width * t)
                out[:first, here] = _gram(local, moving, step_sizes, static, sizes).T
                among = _gram(local, moving, step_sizes, moving, step_sizes)
                out[first : here.stop, here] = np.tile(among, (t, 1))
        out[:first, :first] = _gram(local, static, sizes, static, sizes, upper=True)
        return out


def _gram(
    local: np.ndarray,
    left: np.ndarray,
    left_sizes: np.ndarray,
    right: np.ndarray,
    right_sizes: np.ndarray,
    upper: bool = False,
) -> np.ndarray:
    """Σ over sites of leftᵀ · local · right, whose columns come in one run for each parameter."""
    firsts, others = (np.cumsum([0, *sizes]) for sizes in (left_sizes, right_sizes))
    out = np.zeros((left.shape[1], right.shape[1]), np.float32)

    def work(parameters: np.ndarray) -> None:
        room = np.empty_like(right)
        for p in parameters:
            rows, q = slice(firsts[p], firsts[p + 1]), p * upper
            _weigh(local[:, p, q:], right, others[q:], room)
            np.matmul(left[:, rows].T, room[:, others[q] :], out=out[rows, others[q] :])

    # Dealt out in turn, since the rows of a triangle grow shorter.
    used, hands = np.flatnonzero(left_sizes), CORES if out.size * len(local) > _WORTH_SHARING else 1
    map_on_cores(work, [used[hand::hands] for hand in range(hands)])
    return out


@njit(cache=True, nogil=True)
def _weigh(weights: np.ndarray, columns: np.ndarray, firsts: np.ndarray, out: np.ndarray) -> None:
    """Multiply each run of columns, which begin at ``firsts``, by its own weight at each site."""
    for site in range(len(columns)):
        given, row = columns[site], out[site]
        for run in range(len(firsts) - 1):
            weight = weights[site, run]
            for j in range(np.uint64(firsts[run]), np.uint64(firsts[run + 1])):
                row[j] = weight * given[j]
