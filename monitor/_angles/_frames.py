"""An analyser's frames as electrons on the monitor's grid."""

import numpy as np
import xarray as xr

from ...solver._core import InputError
from .._contracts import MAX_WINDOW_EVENTS, EventBatch, Notices, Settings, conversion
from ._conversion import further_axis, is_counted, is_map, pixels_of
from ._settling import as_geometry, settle
from ._standard import standard_angles, standard_energy


class Frames:
    """What the first frame on the grid settles is kept, so that E_F does not follow a drift."""

    def __init__(self, settings: Settings, notices: Notices) -> None:
        self.geometry, self._grid, self._notices = settings.geometry, settings.grid, notices
        self._said: set[str] = set()

    def electrons(self, batch: EventBatch) -> tuple[np.ndarray, int]:
        """The whole electrons in each voxel, and how many lie outside."""
        if batch.frame is None or batch.time is None or not np.isfinite(batch.time):
            raise InputError("a frame needs a time")
        grid, notes, geometry = self._grid, list[str](), as_geometry(self.geometry)
        cube = np.zeros((*grid.shape[:2], *(grid.shape[2:-1] or (1,)), grid.shape[-1]))
        if not len(batch):
            return cube.astype(np.int64).ravel(), 0
        spectrum = standard_angles(standard_energy(batch.frame, geometry, notes), geometry)
        if is_map(spectrum) and grid.is_cut:
            raise InputError("it is a map, but the config's axes are a cut's; give kx and ky")
        if negative := np.count_nonzero(spectrum < 0):
            notes.append("Pixels with negative intensities count as zero.")
        spectrum = spectrum.clip(0, keep_attrs=True) if negative else spectrum
        geometry = settle(spectrum, geometry, notes)
        gain = geometry.counts_per_electron or 1.0
        if (total := float(spectrum.sum(dtype=float)) / gain) > MAX_WINDOW_EVENTS:
            raise InputError(f"it holds {total:.3g} electrons; check geometry.counts_per_electron")
        # Seeded by the frame's time, so that a replay deals the electrons out alike.
        seed = int(np.float64(batch.time).view(np.uint64))
        rng = np.random.default_rng(seed) if is_counted(spectrum, geometry) else None
        axes = [grid.axes[name] for name in (("kx",) if grid.is_cut else ("kx", "ky"))]
        images = pixels_of(spectrum, geometry, not grid.is_cut, notes)
        for image, place in zip(images, self._places(spectrum, batch), strict=False):
            counts = image.rebin([*axes, grid.axes["energy"]], rng)
            if grid.is_cut or is_map(spectrum):
                counts[~image.covered(axes)] = 0
            if 0 <= place < cube.shape[2]:
                cube[:, :, int(place)] += counts.reshape(cube[:, :, 0].shape)
        # Rounding the running sum keeps the total, and adds no noise on the scale of a line.
        whole = np.diff(np.rint(cube.cumsum() / gain), prepend=0).astype(np.int64)
        if whole.any():
            self.geometry = as_geometry(geometry, {"energy_scale": spectrum.attrs["energy_scale"]})
        for note in notes:
            # Counts in a note change from frame to frame.
            if (topic := "".join(filter(str.isalpha, note))) not in self._said:
                self._said.add(topic)
                self._notices.post(topic, note, trouble=False)
        return whole, max(round(total) - int(whole.sum()), 0)

    def _places(self, spectrum: xr.DataArray, batch: EventBatch) -> np.ndarray:
        """Where each image lies on the fourth axis, in bins. Without one, all are summed."""
        name, images = self._grid.fourth, len(spectrum) if further_axis(spectrum) else 1
        if name is None:
            return np.zeros(images)
        stated = {key.rpartition("_")[0]: v for key, v in spectrum.attrs.items()}
        values = batch.values.get(name, stated.get(name))
        if name == further_axis(spectrum):
            unit = spectrum[name].attrs.get("units") if name in ("delay", "temperature") else None
            values = conversion(f"the {name} axis", unit, name)(spectrum[name].to_numpy())  # type: ignore[arg-type]
        elif not isinstance(values, int | float):
            raise InputError(f"it has neither an axis nor a value named {name}")
        axis = self._grid.axes[name]
        return np.broadcast_to((values - axis.min) / axis.step, images)
