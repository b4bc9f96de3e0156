"""The calibration in a sed config, current (1.x) or old (0.x)."""

from dataclasses import asdict
from typing import Any, cast

from ...monitor._ingest import (
    STAGE_MM_PER_PS,
    Calibration,
    DelayScale,
    Distortion,
    DriftTube,
    EnergyScale,
    Landmarks,
    Linear,
    Offsets,
    Roles,
    Term,
    TofCorrection,
    tabulate,
)
from ._sed_section import SedSection

MAX_ROTATION = 24
_WIDTH_KEYS = {
    "spherical": "diameter",
    "lorentzian": "gamma",
    "gaussian": "sigma",
    "lorentzian_asymmetric": "gamma",
}


def column_of(dataframe: SedSection, role: str, default: str) -> str:
    if f"{role}_column" in dataframe:
        default = dataframe.text(f"{role}_column")
    return dataframe.section("columns").text(role, default)


def read_calibration(config: SedSection, old: bool) -> Calibration:
    dataframe, momentum = config.section("dataframe"), config.section("momentum")
    energy, delay = config.section("energy"), config.section("delay")
    defaults = asdict(Roles())
    roles = Roles(**{role: column_of(dataframe, role, name) for role, name in defaults.items()})
    return Calibration(
        roles=roles,
        jitter=_jitter(dataframe, roles),
        sector_delays=dataframe.numbers("sector_delays", []),
        distortion=_distortion(momentum),
        momentum=_momentum(momentum.section("calibration")),
        tof_correction=_tof_correction(energy.section("correction")),
        energy=_energy(energy.section("calibration"), dataframe, old),
        energy_offsets=_offsets(energy.section("offsets"), roles),
        delay=_delay(delay, dataframe, old),
        delay_offsets=_offsets(delay.section("offsets"), roles),
        flip_delay=delay.section("offsets").flag("flip_delay_axis", False),
    )


def _column(name: Any, roles: Roles) -> str:
    """Resolve "@x" to the column with the role x."""
    return {f"@{role}": column for role, column in asdict(roles).items()}.get(
        str(name).removesuffix("_column"), str(name)
    )


def _jitter(dataframe: SedSection, roles: Roles) -> tuple[float, float, float, float]:
    names = [_column(name, roles) for name in dataframe.items("jitter_cols", ["@x", "@y", "@tof"])]
    widths = dataframe.numbers("jitter_amps", 0.5)
    if len(widths) not in (1, len(names)):
        raise dataframe.fault("jitter_amps", "give one number, or one for each of jitter_cols")
    of = dict(zip(names, widths * len(names), strict=False))
    x, y, tof, adc = (of.get(name, 0.0) for name in (roles.x, roles.y, roles.tof, roles.adc))
    return x, y, tof, adc


def _landmarks(correction: SedSection) -> Landmarks | None:
    if not correction:
        return None
    rotation = correction.integer("rotation_symmetry", low=3, high=MAX_ROTATION)
    points = correction.pairs("feature_points")
    if not correction.flag("include_center", True):
        points = points[:rotation]
    if len(points) not in (rotation, rotation + 1):
        raise correction.fault(
            "feature_points",
            f"expected {rotation} points and perhaps the centre, not {len(points)}",
        )
    radii = correction.numbers("ascale", [1.0] * rotation)
    if len(radii) == 1 and rotation == 4:
        radii = (1.0, radii[0]) * 2
    if len(radii) != rotation or min(radii) <= 0:
        raise correction.fault("ascale", f"expected {rotation} positive numbers")
    return Landmarks(points, rotation, correction.flag("use_center", True), radii)


def _distortion(momentum: SedSection) -> Distortion | None:
    landmarks = _landmarks(momentum.section("correction"))
    pose = momentum.section("transformations")
    if not (landmarks or pose):
        return None
    bins = momentum.numbers("bins", [512, 512])[:2]
    spans = momentum.pairs("ranges", [[-256, 1792]] * 2)[:2]
    detector = momentum.pairs("detector_ranges", [[0, 2048]] * 2)[:2]
    for key, values in (("bins", bins), ("ranges", spans), ("detector_ranges", detector)):
        if len(values) != 2 or values[0] != values[1]:
            raise momentum.fault(key, "the distortion correction needs equal values for x and y")
    if bins[0] < 2:
        raise momentum.fault("bins", "the image needs at least 2 pixels")
    if detector[0] != (0, spans[0][1] - spans[0][0]):
        raise momentum.fault(
            "detector_ranges",
            "must start at 0 and be as wide as momentum.ranges; otherwise sed's own distortion "
            "correction is inconsistent",
        )
    distortion = Distortion(
        landmarks=landmarks,
        scale=pose.positive("scale", 1.0),
        shift=(pose.number("xtrans", 0.0), pose.number("ytrans", 0.0)),
        angle=pose.number("angle", 0.0),
        pivot=momentum.pair("center_pixel", [256, 256]),
        pixels=int(bins[0]),
        span=spans[0],
        detector_steps=detector[0][1],
    )
    # Landmarks that cannot be used are refused now, not when the first event arrives.
    tabulate(distortion)
    return distortion


def _momentum(calibration: SedSection) -> tuple[Linear, Linear] | None:
    def line(axis: str, index: str) -> Linear:
        scale, step = calibration.number(f"k{axis}_scale"), calibration.positive(f"{index}step")
        start, centre = calibration.number(f"{index}start"), calibration.number(f"{axis}_center")
        return Linear(scale / step, -scale * (start / step + centre))

    return (line("x", "r"), line("y", "c")) if calibration else None


def _tof_correction(correction: SedSection) -> TofCorrection | None:
    if not correction:
        return None
    shape = correction.choice("correction_type", list(_WIDTH_KEYS))
    amplitude = x_amplitude = correction.number("amplitude")
    width = x_width = correction.positive(_WIDTH_KEYS[shape])
    if shape == "lorentzian_asymmetric":
        x_amplitude = correction.number("amplitude2", amplitude)
        x_width = correction.positive("gamma2", width)
    centre = correction.pair("center")
    return TofCorrection(cast(Any, shape), centre, (x_amplitude, amplitude), (x_width, width))


def _energy(calibration: SedSection, dataframe: SedSection, old: bool) -> EnergyScale | None:
    if not calibration:
        return None
    flight: DriftTube | tuple[float, ...]
    if "coeffs" in calibration and not ("d" in calibration and "t0" in calibration):
        if not (flight := calibration.numbers("coeffs")):
            raise calibration.fault("coeffs", "the list is empty")
    else:
        if old:
            binning = 2.0 ** dataframe.integer("tof_binning", 1, high=30)
        else:
            binning = dataframe.positive("tof_binning", 1)
        step = dataframe.positive("tof_binwidth", 4.125e-12) * binning
        flight = DriftTube(calibration.number("d"), calibration.number("t0"), step)
    scale = calibration.choice("energy_scale", ["kinetic", "binding"], "kinetic")
    return EnergyScale(
        flight, calibration.number("E0"), 1.0 if scale == "kinetic" else -1.0, not old
    )


def _offsets(offsets: SedSection, roles: Roles) -> Offsets:
    terms = []
    for parent in (offsets, offsets.section("columns")):
        for name in parent:
            if parent is offsets and (
                name.casefold() == "columns" or not isinstance(offsets.get(name), dict)
            ):
                continue
            entry = parent.section(name)
            use = "deviation" if entry.flag("preserve_mean", False) else "value"
            if entry.choice("reduction", ["mean", "none"], "none") == "mean":
                use = "mean"
            terms.append(Term(_column(name, roles), entry.number("weight", 1.0), cast(Any, use)))
    return Offsets(offsets.number("constant", 0.0), tuple(terms))


def _delay(delay: SedSection, dataframe: SedSection, old: bool) -> DelayScale:
    calibration = delay.section("calibration")
    if old:
        binning = 2.0 ** (dataframe.integer("adc_binning", 1, high=30) - 1)
    else:
        binning = dataframe.positive("adc_binning", 1)
    low, high = delay.pair("adc_range", [1900, 25600])
    readings = low / binning, high / binning
    given = _given_delays(calibration, calibration.pair("adc_range", list(readings)))
    # sed notes the datafile when it took the range from a scan. That range is no other scan's.
    scale = DelayScale(readings, fallback=given) if "datafile" in calibration else given
    if any(first == last for first, last in (scale.readings, given.readings)):
        raise delay.fault("adc_range", "its two ends are equal")
    return scale


def _given_delays(calibration: SedSection, readings: tuple[float, float]) -> DelayScale:
    if calibration.get("delay_range") is not None:
        return DelayScale(readings, calibration.pair("delay_range"))
    if calibration.get("delay_range_mm") is not None:
        (p1, p2), zero = calibration.pair("delay_range_mm"), calibration.number("time0")
        return DelayScale(readings, ((p1 - zero) / STAGE_MM_PER_PS, (p2 - zero) / STAGE_MM_PER_PS))
    return DelayScale(readings)
