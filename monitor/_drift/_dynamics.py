"""What a pump does to the populations and the temperature, within one histogram."""

import numpy as np

from ...solver._analysis import delay_spectra, electron_temperatures, fit_decays, populations
from ...solver._core import BandFit, Counts, Lines, serial_blas
from .._contracts import Dynamics

#: A population must change by this share. Lines that shift or broaden move less than that.
_LEAST_CHANGE = 0.01


@serial_blas
def measure_dynamics(
    delays: np.ndarray, energy: np.ndarray, counts: Counts, fit: BandFit, lines: Lines
) -> Dynamics:
    """``delays`` are in ps. The fit only says where to look."""
    noise = 1.0 if counts.are_counts else fit.tuning.get("noise_scale") or 1.0
    share, error, exposure = populations(counts, noise, energy, fit, lines)
    spectra, bands = delay_spectra(counts), len(share)
    kelvin = kelvin_error = own_error = np.full(len(delays), np.nan)
    level = fit.tuning.get("fermi_level", None if lines.level is None else np.median(lines.level))
    if level is not None:
        detail = max(float(np.median(lines.width)), 2 * fit.tuning.get("fermi_width", 0))
        kelvin, kelvin_error, own_error = electron_temperatures(
            spectra / noise, energy, level, detail
        )
    curves, errors = np.vstack([share, kelvin]), np.vstack([error, own_error])
    decays = fit_decays(delays, curves, errors, exposure, np.full(bands + 1, _LEAST_CHANGE))
    # Without support, only its answer to the pump shows that a band is there at all.
    there = fit.supported.any(axis=(1, 2, 3)) | np.isfinite(decays.fitted[:bands]).any(axis=1)
    share[~there] = error[~there] = np.nan
    return Dynamics(
        population=share,
        population_error=error,
        population_fit=decays.fitted[:bands],
        lifetime=decays.lifetime[:bands],
        lifetime_error=decays.lifetime_error[:bands],
        time_zero=float(decays.time_zero),
        time_zero_error=float(decays.time_zero_error),
        temperature=kelvin,
        temperature_error=kelvin_error,
        temperature_fit=decays.fitted[bands],
        cooling_time=float(decays.lifetime[bands]),
        cooling_time_error=float(decays.lifetime_error[bands]),
        spectrum=spectra,
        exposure=exposure * noise,
        unpumped=decays.before,
        benefit=decays.benefit,
    )
