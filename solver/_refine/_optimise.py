"""Finding the posterior's maximum by Fisher scoring."""

import numpy as np

from ._kernels import Score, Spectra, Tables, Wanted
from ._model import OWN, Model
from ._posterior import Posterior
from ._smoothness import BUDGET, outgrown, resize, retune, widen_steps
from ._view import Data

#: Data without noise are treated as this many electrons a spectrum, which single precision allows.
_NOISELESS = 3e6
#: How far one step may change a log amplitude. Other parameters get a multiple of it.
_REACH = 1.5
#: A step is learnt from if it flattens the slope by this share. Less would call for a leap.
_LEAST_BEND = 0.2


class Optimiser:
    """A model on its way to the maximum, with its latest score and curvature.

    A search has far to go, and learns from its steps. A ``final`` fit does not: that would carry it
    along valleys so flat that misfit decides their course, and further at every refresh.
    """

    def __init__(self, model: Model, data: Data, final: bool = False) -> None:
        self.model, self.data, self._final = model, data, final
        self.posterior: Posterior
        self._unfolded: tuple[Score, tuple[Spectra, Tables], Score] | None = None
        self.rescore()

    def rescore(self) -> None:
        """To be called after any change to the model from outside."""
        self.score = self._score(self.model)
        self.noise = self._noise()

    def unfolded(self) -> tuple[tuple[Spectra, Tables], Score]:
        """The cells' spectra, and the score at every node with each node's gain left free.

        Its gradient is by the model's `positions_and_weights`.
        """
        if self._unfolded is None or self._unfolded[0] is not self.score:
            model, (spectra, tables) = self.model, self.model.spectra()
            rows = model.domain.cell_of[:, None] * model.slices + np.arange(model.slices)
            spectra = spectra._replace(trust=np.zeros_like(spectra.trust))
            wanted = Wanted(model.positions_and_weights, 0, rows.ravel())
            score = self.data.engine.score(self.data.at_nodes, spectra, tables, wanted)
            self._unfolded = self.score, (spectra, tables), score
        return self._unfolded[1:]

    def _score(self, model: Model) -> Score:
        half_a_line = max(1, round(model.scales.width / model.scales.step / 2))
        wanted, data = Wanted(np.arange(model.parameters), half_a_line), self.data
        return data.engine.score(data.counts, *model.spectra(data.cells), wanted)

    @property
    def white_noise(self) -> float:
        """The variance of the residuals that neighbours do not share, over that of counts."""
        misfit, shared = self.score.misfit.sum(), self.score.shared_misfit.sum()
        return self._scale(misfit - np.clip(shared, 0, 0.97 * misfit))

    @property
    def misfit_share(self) -> float:
        """The share of the `noise` that comes of the model being wrong."""
        return 1 - self.white_noise / self.noise

    def _noise(self) -> float:
        """The variance of the data over that of counted electrons.

        Residuals count for more where neighbours share them. So smoothed data, and lines that are
        not quite of the model's shape, widen the error bars.
        """
        misfit = self.score.misfit.sum() + 1e-300
        alike = np.clip(self.score.shared_misfit.sum() / misfit, 0, 0.8)
        return self._scale(misfit * (1 + alike) / (1 - alike))

    def _scale(self, misfit: float) -> float:
        least = 1.0 if self.data.prepared.counted else self.score.electrons.max() / _NOISELESS
        return float(max(misfit / max(self.score.expected_misfit.sum(), 1e-300), least, 1e-300))

    @property
    def electrons(self) -> np.ndarray:
        """The electrons in the window as (cell, slice), or as many as would be equally noisy."""
        out = np.zeros((self.model.domain.cells, self.model.slices))
        out[self.data.cells] = self.score.electrons.reshape(-1, self.model.slices) / self.noise
        return out

    def evidence(self, noise: float) -> float:
        """The log marginal likelihood by Laplace's method, for models over the same voxels."""
        model, posterior = self.model, self.posterior
        # With less noise, each unknown that the data determine fills less of its prior.
        known = 1 - 1 / (1 + posterior.diagonal * model.pack(model.variance, model.step_variance))
        occam = posterior.occam - known.sum() * np.log(self.noise / noise) / 2
        return self.score.likelihood.sum() / noise + model.prior()[0] + occam

    def beats(self, other: "Optimiser", margin: float, per_electron: float = 0.0) -> bool:
        """Whether the evidence is higher by a margin, which may grow with the electrons."""
        noise = min(self.noise, other.noise)
        margin += per_electron * self.score.electrons.sum() / noise
        return bool(self.evidence(noise) > other.evidence(noise) + margin)

    def round(self, steps: int = 3, tolerance: float = 0.5) -> float:
        """Find the curvature and take Newton steps with it. Returns the gain in log posterior."""
        self._find_curvature()
        return self.steps(steps, tolerance)

    def _find_curvature(self) -> None:
        self.noise = self._noise()
        self.posterior = Posterior(self.model, self.data.engine, self.electrons)

    def steps(self, most: int, tolerance: float) -> float:
        gained, (height, gradient) = 0.0, self._height(self.model, self.score)
        for _ in range(most):
            step = self._step(gradient)
            if gradient @ step < 2 * tolerance:
                break
            for _ in range(5):
                model, slope = self.model.moved(step), float(gradient @ step)
                there, onward = self._height(model, score := self._score(model))
                if not self._final and step @ (gradient - onward) > _LEAST_BEND * slope:
                    self.posterior.learn(step, gradient - onward)
                if (gain := there - height) > 0.05 * slope:
                    break
                # The top of the parabola through what is known.
                step = step * np.clip(0.5 / (1 - gain / slope), 0.15, 0.6)
            else:
                break
            self.model, self.score, self.posterior.model = model, score, model
            gained, height, gradient = gained + gain, there, onward
            if gain < tolerance:
                break
        return gained

    def settle(self, rounds: int) -> None:
        """Optimise roughly, with the prior held."""
        for _ in range(rounds):
            if self.round(2, 10) < 20 + 1e-4 * self.electrons.sum():
                break

    def tune(self, rounds: int, lengths: np.ndarray | None = None, budget: int = BUDGET) -> None:
        """Optimise, and adapt the prior to the data, until neither changes."""
        for remaining in reversed(range(rounds)):
            tolerance = self._tolerance
            gained = self.round(3, tolerance)
            retune(self.model, self.posterior, self._step(self._gradient()), lengths)
            if remaining and widen_steps(self.model, self.posterior) | resize(self.model, budget):
                self.rescore()
                continue
            self.posterior.factorise()
            retuned = self.steps(2, tolerance)
            steady = self._noise() > 0.9 * self.noise
            if steady and retuned < 4 * tolerance and gained < 2 * len(self.model.vector):
                break

    def follow(self, lengths: np.ndarray | None) -> bool:
        """Go on from the fit to another window. False if that takes more, and `tune` must finish.

        Where the windows differ by noise alone, one curvature foresees the new top, and the prior
        can be adapted before the first step. Small changes to the modes wait for the next window.
        """
        self._find_curvature()
        model, gradient, tolerance = self.model, self._gradient(), self._tolerance
        if gradient @ (step := self._step(gradient)) > 4 * len(step):
            return False
        retune(model, self.posterior, step, lengths)
        if widen_steps(model, self.posterior):
            self.rescore()
            return False
        self.posterior.factorise()
        self.steps(1, tolerance)
        # After a full step, about half of the gain that the curvature still promises is real.
        settled = self.steps(3, 2 * tolerance) < 4 * tolerance
        return settled and self._noise() > 0.9 * self.noise and not outgrown(model)

    @property
    def _tolerance(self) -> float:
        """A gain in log posterior that amounts to about a tenth of an error in each unknown."""
        return 0.5 + 0.006 * len(self.model.vector)

    def _gradient(self) -> np.ndarray:
        return self._height(self.model, self.score)[1]

    def _height(self, model: Model, score: Score) -> tuple[float, np.ndarray]:
        """The log posterior and its gradient."""
        (prior, pull), data = model.prior(), model.chain(score.gradient, self.data.cells)
        return score.likelihood.sum() / self.noise + prior, data / self.noise + pull

    def _step(self, gradient: np.ndarray) -> np.ndarray:
        """Newton's step, cut back to where the quadratic approximation may hold.

        One term that has all but vanished asks for a vast step, and must not hold back the rest.
        """
        model, newton = self.model, self.posterior.solve(gradient)
        coefficients, steps = model.unpack(newton)
        reach = np.full(model.parameters, _REACH)
        reach[model.energy] *= model.resolution.mean(axis=1) / (2 * model.unit)
        reach[model.width] /= 3
        reach[model.level] /= 4
        reach[np.r_[model.background, model.dark, model.left]] *= 2
        reach[np.r_[model.blur, model.thermal, model.heights, model.narrowing]] /= 2
        size = np.linalg.norm(coefficients[:, OWN:], axis=1)
        size[: model.fields] += np.linalg.norm(steps.cumsum(axis=0), axis=2).max(axis=0, initial=0)
        share = np.minimum(reach / (size + 1e-12), 1)
        if share.min() == 1:
            return newton
        each = model.pack(coefficients * share[:, None], steps * share[: model.fields, None])
        slope, curvature = float(gradient @ each), self.posterior.curvature(each)
        length, least = np.clip(slope / curvature, 0, 1), share.min()
        gains = (
            length * (slope - length * curvature / 2),
            least * (1 - least / 2) * gradient @ newton,
        )
        return length * each if gains[0] > gains[1] else least * newton
