"""The config file's contents, validated."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from ...solver._core import InputError, SolverOptions, Symmetry, Zone
from ._bands import BandSettings
from ._grid import Axis, Grid
from ._section import Section

LEAST_TARGET_MEV = 0.001
MAX_WINDOW_EVENTS = 2_000_000_000
MAX_WINDOW_SECONDS = 30 * 86_400


class WindowSettings(Section):
    """The last ``seconds`` or the last ``events``; with neither, everything."""

    seconds: float | None = Field(None, gt=0, le=MAX_WINDOW_SECONDS)
    events: int | None = Field(None, gt=0, le=MAX_WINDOW_EVENTS)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.seconds and self.events:
            raise ValueError("give seconds or events, not both")
        return self

    @property
    def rolls(self) -> bool:
        return bool(self.seconds or self.events)


class RefreshSettings(Section):
    seconds: float = Field(2.0, ge=0.001, le=MAX_WINDOW_SECONDS)
    #: Wall-clock seconds after which a live solver counts as hung and is replaced.
    timeout: float = Field(600.0, gt=0)


class DriftSettings(Section):
    #: "first" (the first full window with enough electrons), "seed" (theory), or a saved result.
    reference: Literal["first", "seed"] | Path = Field("first", union_mode="left_to_right")
    #: The highest chance of any alarm in one window's length of an unchanging sample.
    false_alarm_rate: float = Field(1e-3, gt=0, lt=1)
    #: Smaller changes raise no alarm. An image's move counts by how far it moves the bands.
    min_size_mev: float = Field(0.0, ge=0)
    #: Whether a change of a band's weight is an alarm. Otherwise it is a notice.
    weight_alarm: bool = False
    #: The highest radial order of the Zernike terms; 6 gives 28. Raise it for finer ripples.
    order: int = Field(6, ge=0, le=30)
    #: The beam counts as lost below this share of the usual rate.
    beam_loss_fraction: float = Field(0.1, ge=0, lt=1)
    #: On a fourth axis, bins below this value are the unpumped ones.
    time_zero: float = 0.0


class Tracked(Section):
    """A quantity at a named point of the zone, at (kx, ky), or at k on a cut.

    k_fermi and velocity are those of the nearest crossing. On a map they are means over the pocket
    around the point, as is density.
    """

    kind: Literal["gap", "mass", "energy", "width", "k_fermi", "velocity", "density"]
    at: str | float | tuple[float, float]
    bands: tuple[int, ...] = Field(min_length=1, max_length=2)
    #: The fit takes the nodes within this many 1/Å.
    radius: float = Field(0.15, gt=0)

    @model_validator(mode="after")
    def _band_count(self) -> Self:
        if (len(self.bands) == 2) != (self.kind == "gap"):
            raise ValueError("a gap takes two bands, and any other kind one")
        return self


#: "kinetic_plus_work_function" is the kinetic scale on which the Fermi level lies at hν.
StoredScale = Literal[
    "kinetic",
    "kinetic_plus_work_function",
    "binding_negative_below_fermi",
    "binding_positive_below_fermi",
]


class Geometry(Section):
    """What an analyser's files lack, in degrees and eV. Whatever is None comes from the data.

    The angles are named as by Ishida and Shin, Rev. Sci. Instrum. 89, 043903 (2018).
    """

    #: 1: the slit lies along the polar axis; 2: across it; 3 and 4: the same with a deflector.
    configuration: Literal[1, 2, 3, 4] | None = None
    #: The readings at normal emission. "mirror" is the slit angle that the image is symmetric in.
    alpha0: float | Literal["mirror"] | None = None
    beta0: float | None = None
    xi0: float | None = None
    chi0: float | None = None
    #: The readings during the measurement: the mapped angle, the other motors, and the azimuth.
    beta: float | None = None
    xi: float | None = None
    chi: float | None = None
    delta: float | None = None
    #: The angles that count the other way round at this instrument.
    flip: tuple[Literal["alpha", "beta", "xi", "chi", "delta"], ...] = ()
    degrees_per_pixel: float | None = Field(None, gt=0)
    photon_energy: float | None = Field(None, gt=0)
    work_function: float | None = Field(None, gt=0, lt=10)
    #: On the file's own energy scale, at the slit angle 0. "edge" fits the spectrum's own.
    fermi_level: float | Literal["edge"] | None = None
    #: The edge lies higher by these times the slit angle, and times its square.
    fermi_curve: tuple[float, float] | None = None
    #: The photon energy that ``fermi_level`` was measured with.
    fermi_photon_energy: float | None = Field(None, gt=0)
    #: A polycrystalline metal's spectrum, which gives the three keys above.
    gold: Path | None = None
    energy_scale: StoredScale | None = None
    energy_unit: str | None = None
    angle_unit: str | None = None
    #: The role of each axis, in the order stored.
    axes: tuple[str, ...] | None = None
    #: Which of a file's several regions or waves to read.
    region: str | None = None
    #: What one electron adds to the intensity.
    counts_per_electron: float | None = Field(None, gt=0)


class Settings(Section):
    """A command needs only the sections that it uses."""

    version: Literal[1] = 1
    #: A sed config, which also names the loader. Events with kx, ky and energy need none.
    calibration: Path | None = None
    #: Whether sed's folder, user and system configs are added to ``calibration``, as sed does.
    merge_calibration: bool = True
    geometry: Geometry | None = None
    axes: dict[str, Axis] | None = None
    window: WindowSettings = WindowSettings()
    refresh: RefreshSettings = RefreshSettings()
    bands: BandSettings | None = None
    symmetry: Symmetry = Symmetry()
    zone: Zone | None = None
    solver: SolverOptions = SolverOptions()
    drift: DriftSettings = DriftSettings()
    track: dict[str, Tracked] = Field(default_factory=dict)
    #: The precision wanted, for the estimate of how much longer to measure.
    target_mev: float = Field(5.0, ge=LEAST_TARGET_MEV)

    @field_validator("axes")
    @classmethod
    def _form_a_grid(cls, axes: dict[str, Axis] | None) -> dict[str, Axis] | None:
        if axes and "k" in axes and not axes.keys() & {"kx", "ky"}:
            half = axes["k"].step / 2
            row = {"kx": axes["k"], "ky": Axis(min=-half, max=half, bins=1)}
            axes = row | {name: axis for name, axis in axes.items() if name != "k"}
        if axes is not None:
            Grid(axes)
        return axes

    @property
    def band_names(self) -> dict[int, str]:
        return self.bands.names if self.bands else {}

    @property
    def grid(self) -> Grid:
        if self.axes is None:
            raise InputError("the config has no axes section")
        return Grid(self.axes)
