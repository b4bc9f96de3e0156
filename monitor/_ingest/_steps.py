"""The steps from detector readings to momentum, energy and delay, with sed's conventions."""

from dataclasses import dataclass
from typing import Literal

#: Keys of ``EventBatch.values`` for the delay stage's two end points and time zero, in mm.
STAGE_VALUES = ("delay_p1", "delay_p2", "delay_t0")
#: The light travels to the stage and back.
STAGE_MM_PER_PS = 0.15

Pair = tuple[float, float]


def converted_value(column: str, quantity: str) -> str:
    """The batch value by which a reader says that it took a column to its standard unit."""
    return f"{column}_as_{quantity}"


def mean_value(column: str) -> str:
    """The key of ``EventBatch.values`` under which a source gives a column's mean over the run."""
    return f"mean_{column}"


@dataclass(frozen=True)
class Roles:
    """Which column holds what."""

    x: str = "X"
    y: str = "Y"
    tof: str = "t"
    adc: str = "ADC"
    bias: str = "sampleBias"
    delay: str = "delay"
    sector_id: str = "dldSectorID"


@dataclass(frozen=True)
class Landmarks:
    """Measured image pixels of points that ought to form a regular polygon."""

    points: tuple[Pair, ...]
    rotation: int
    use_centre: bool = True
    #: Each corner's distance from the centre, relative to the first corner's.
    radii: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Distortion:
    """Lens distortion and pose, in pixels of an image that spans ``span`` detector steps."""

    landmarks: Landmarks | None = None
    scale: float = 1.0
    shift: Pair = (0.0, 0.0)
    angle: float = 0.0
    pivot: Pair = (256.0, 256.0)
    pixels: int = 512
    span: Pair = (-256.0, 1792.0)
    detector_steps: float = 2048.0


@dataclass(frozen=True)
class Linear:
    slope: float = 1.0
    intercept: float = 0.0


@dataclass(frozen=True)
class TofCorrection:
    """The flight time's dependence on the position. Pairs are for x and y."""

    shape: Literal["spherical", "lorentzian", "gaussian", "lorentzian_asymmetric"]
    centre: Pair
    amplitude: Pair
    #: The diameter, gamma or sigma, in detector steps.
    width: Pair


@dataclass(frozen=True)
class DriftTube:
    """Energy from the time that an electron takes to fly ``metres``."""

    metres: float
    t0_seconds: float
    seconds_per_step: float


@dataclass(frozen=True)
class EnergyScale:
    """``flight`` is a drift tube, or coefficients from the highest power of tof to the first."""

    flight: DriftTube | tuple[float, ...]
    origin: float
    #: +1 for kinetic energy, -1 for binding energy.
    sign: float = 1.0
    adds_bias: bool = True


@dataclass(frozen=True)
class Term:
    """``weight`` times a column's value, its deviation from its mean, or its mean."""

    column: str
    weight: float = 1.0
    use: Literal["value", "deviation", "mean"] = "value"


@dataclass(frozen=True)
class Offsets:
    constant: float = 0.0
    terms: tuple[Term, ...] = ()


@dataclass(frozen=True)
class DelayScale:
    """The delays in ps at two ADC readings. Without ``delays``, each batch brings the stage's."""

    readings: Pair = (1900.0, 25600.0)
    delays: Pair | None = None
    #: For a batch that does not.
    fallback: "DelayScale | None" = None


@dataclass(frozen=True)
class Calibration:
    """A step that is None is left out."""

    roles: Roles = Roles()
    #: Half-widths of the jitter for x, y, tof and adc, in steps.
    jitter: tuple[float, float, float, float] = (0.5, 0.5, 0.5, 0.0)
    sector_delays: tuple[float, ...] = ()
    distortion: Distortion | None = None
    momentum: tuple[Linear, Linear] | None = None
    tof_correction: TofCorrection | None = None
    energy: EnergyScale | None = None
    energy_offsets: Offsets = Offsets()
    delay: DelayScale = DelayScale()
    delay_offsets: Offsets = Offsets()
    flip_delay: bool = False

    @property
    def is_whole(self) -> bool:
        return bool(self.momentum and self.energy)

    @property
    def averaged(self) -> frozenset[str]:
        """The columns whose mean over the run enters an offset."""
        terms = self.energy_offsets.terms + self.delay_offsets.terms
        return frozenset(term.column for term in terms if term.use != "value")
