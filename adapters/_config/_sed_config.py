"""A sed config: which loader reads the raw files, their channels, and the calibration."""

import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from platformdirs import user_config_path

from ...monitor._contracts import TIME_COLUMN, Settings
from ...monitor._ingest import STAGE_VALUES, Calibration
from ...solver._core import InputError, naming
from ._sed_calibration import column_of, read_calibration
from ._sed_section import SedSection
from ._yaml import read_yaml

LOADERS = ("generic", "mpes", "flash", "sxp")
FORMATS = ("per_electron", "per_pulse", "per_train", "per_file")
#: sed saves calibrations under this name in its working folder.
_SAVED = "sed_config.yaml"
_SECTIONS = ("core", "dataframe", "momentum", "energy", "delay")
_OLD_KEYS = ("hdf5_groupnames", "hdf5_aliases", "ms_markers_group", "time_stamp_alias")

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Channel:
    """Where a column lies in a raw file. ``slice`` indexes axis 1, and ``slot`` then axis 2."""

    format: str
    dataset: str
    index: str = ""
    slice: int | None = None
    slot: int | None = None
    max_hits: int | None = None
    scale: float = 1.0
    daq: str | None = None


@dataclass(frozen=True)
class Trains:
    """How a free-electron laser's hits are assigned to trains, pulses and detector sectors."""

    pulse_offset: int = 5
    sector_bits: int = 0
    num_trains: int = 0
    num_pulses: int = 0
    daq: str = "DA03"


@dataclass(frozen=True, eq=False)
class SedConfig:
    """``document`` is the config as plain data, from which ``parse_sed_config`` remakes this."""

    loader: str = "generic"
    calibration: Calibration = field(default_factory=Calibration)
    channels: Mapping[str, Channel] = field(default_factory=dict)
    #: The config's names for columns that have a fixed name here, such as timeStamp and kx.
    renames: Mapping[str, str] = field(default_factory=dict)
    markers_key: str = "msMarkers"
    start_time_key: str = "FirstEventTimeStamp"
    trains: Trains = Trains()
    #: The root attribute behind each of the delay stage's per-batch values.
    stage_keys: Mapping[str, str] = field(default_factory=dict)
    document: Mapping[str, Any] = field(default_factory=dict)


def load_sed_config(path: str | Path, merge: bool = True) -> SedConfig:
    """Read a sed config, and with ``merge`` add what sed's other files hold, as sed does."""
    path = Path(path)
    document = read_yaml(path)
    with naming(path):
        ours = [key for key in document if key in Settings.model_fields]
        if ours and document.keys().isdisjoint(_SECTIONS):
            raise InputError(
                f"this is a bandwatch config (it has {ours[0]!r}); a calibration is a sed config, "
                "such as `bandwatch calibrate` writes"
            )
        if merge:
            document = _with_layers(document, path)
        config = parse_sed_config(document)
        if config.calibration.energy and _is_old(SedSection(document)) is None:
            logger.warning(
                "%s fits both sed 0.x and 1.x, whose energy scales differ; reading it as 1.x. "
                "Add dataframe.columns (1.x) or dataframe.tof_column (0.x) to say which",
                path,
            )
    return config


def parse_sed_config(document: Mapping[str, Any]) -> SedConfig:
    config = SedSection(dict(document))
    dataframe, delay = config.section("dataframe"), config.section("delay")
    loader = config.section("core").choice("loader", LOADERS, "generic")
    time_name = column_of(dataframe, "timestamp", dataframe.text("time_stamp_alias", TIME_COLUMN))
    renames = {column_of(dataframe, name, name): name for name in ("kx", "ky", "energy")}
    renames[time_name] = TIME_COLUMN
    channels = _channels(dataframe, loader)
    splits = dataframe.flag("split_sector_id_from_dld_time", False)
    return SedConfig(
        loader=loader,
        calibration=read_calibration(config, old=bool(_is_old(config))),
        channels={renames.get(name, name): channel for name, channel in channels.items()},
        renames=renames,
        markers_key=dataframe.text(
            "ms_markers_key", dataframe.text("ms_markers_group", "msMarkers")
        ),
        start_time_key=dataframe.text("first_event_time_stamp_key", "FirstEventTimeStamp"),
        trains=Trains(
            pulse_offset=dataframe.integer("ubid_offset", 5, low=-(2**20), high=2**20),
            sector_bits=dataframe.integer("sector_id_reserved_bits", 3, high=16) if splits else 0,
            num_trains=dataframe.integer("num_trains", 0),
            num_pulses=dataframe.integer("num_pulses", 0),
            daq=dataframe.text("daq", "DA03"),
        ),
        stage_keys={
            name: delay.text(key, f"trARPES:DelayStage:{key[:2]}").removeprefix("@")
            for name, key in zip(STAGE_VALUES, ("p1_key", "p2_key", "t0_key"), strict=True)
        },
        document=document,
    )


def _with_layers(document: dict[str, Any], path: Path) -> dict[str, Any]:
    used = [path]

    def add(*names: str | Path) -> None:
        nonlocal document
        for name in names:
            # A service may have no home, or no right to look into it.
            with suppress(OSError, RuntimeError):
                if not any(map((layer := Path(name).expanduser().absolute()).samefile, used)):
                    logger.info("%s: adding what %s holds, as sed does", path, layer)
                    document = _merge(read_yaml(layer), document)
                    used.append(layer)

    add(path.with_name(_SAVED), _SAVED)
    old, folders = _is_old(SedSection(document)), len(used)
    system = Path(os.environ.get("ALLUSERSPROFILE", "/etc"), "sed")
    if not old:
        add(user_config_path("sed", "OpenCOMPES") / "config_v1.yaml", system / "config_v1.yaml")
    if old or (old is None and len(used) == folders):
        add("~/.sed/config.yaml", system / "config.yaml")
    return document


def _merge(below: dict[str, Any], above: dict[str, Any]) -> dict[str, Any]:
    merged = dict(below)
    for key, value in above.items():
        both = isinstance(value, dict) and isinstance(below.get(key), dict)
        merged[key] = _merge(below[key], value) if both else value
    return merged


def _is_old(config: SedSection) -> bool | None:
    """Whether the key names are those of sed 0.x; None if they do not tell."""
    dataframe = config.section("dataframe")
    channels = dataframe.section("channels")
    entries = [channels.section(name) for name in channels]
    offsets = [config.section(name).section("offsets") for name in ("energy", "delay")]
    old = [key for key in dataframe if key.casefold().endswith("_column") or key in _OLD_KEYS]
    old += [key for key in ("group_name", "dldAuxChannels") if any(key in e for e in entries)]
    new = [key for key in ("columns", "ms_markers_key") if key in dataframe]
    if old and new:
        raise InputError(
            f"it mixes keys of sed 0.x ({old[0]}) and 1.x ({new[0]}), whose energy scales differ"
        )
    if old or new:
        return bool(old)
    if any("columns" in section for section in offsets):
        return False
    if any(isinstance(section.get(key), dict) for section in offsets for key in section):
        return True
    return False if entries else None


def _channels(dataframe: SedSection, loader: str) -> dict[str, Channel]:
    aliases = dataframe.section("hdf5_aliases")
    channels = {
        aliases.text(name) if name in aliases else name: Channel("per_electron", name)
        for name in map(str, dataframe.items("hdf5_groupnames", list(aliases)))
    }
    listed = dataframe.section("channels")
    for name in listed:
        channels |= _channel(name, listed.section(name), joined=loader in ("flash", "sxp"))
    return channels


def _channel(name: str, entry: SedSection, joined: bool) -> dict[str, Channel]:
    """One channel, or one for each of its sub-channels."""
    if "group_name" in entry:
        group = entry.text("group_name").rstrip("/")
        dataset, index = f"{group}/{'time' if name == 'timeStamp' else 'value'}", f"{group}/index"
    else:
        dataset, index = entry.text("dataset_key"), entry.text("index_key") if joined else ""
    place = entry.integer("slice") if entry.get("slice") is not None else None
    daq = entry.text("daq", "") or None
    for key in ("sub_channels", "subChannels", "dldAuxChannels"):
        if parts := entry.section(key):
            slots = {
                part: parts.section(part).integer("slice")
                if isinstance(parts.get(part), dict)
                else parts.integer(part)
                for part in parts
            }
            return {
                part: Channel("per_train", dataset, index, place, slot, daq=daq)
                for part, slot in slots.items()
            }
    return {
        name: Channel(
            format=entry.choice("format", FORMATS, "per_electron"),
            dataset=dataset,
            index=index,
            slice=place,
            max_hits=entry.integer("max_hits", 0) or None,
            scale=entry.positive("scale", 1.0),
            daq=daq,
        )
    }
