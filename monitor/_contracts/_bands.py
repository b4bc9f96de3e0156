"""The config's ``bands`` section, and what a band is called."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import Field, NonNegativeInt, field_validator, model_validator

from ._section import Section

MAX_BANDS = 100
#: Characters. A longer name would not fit a legend or the title of a map.
_LONGEST_NAME = 40


def band_label(number: int, names: Mapping[int, str], prefix: str = "band ") -> str:
    """What a person reads for the seed's band ``number``: its name, or else its number from 0.

    ``names`` is `Settings.band_names`. A name is the user's text, so never treat it as markup.
    """
    return names.get(number) or f"{prefix}{number}"


class BandSettings(Section):
    seed: Path | None = None
    energies: tuple[float, ...] | None = Field(None, min_length=1, max_length=MAX_BANDS)
    count: int | None = Field(None, ge=1, le=MAX_BANDS)
    #: Which of the seed file's bands to use, counted from 0.
    select: tuple[int, ...] | None = Field(None, min_length=1)
    #: Complete a seed that covers only a wedge of the zone, by the symmetry and the lattice.
    tile: bool = False
    #: By the band's number. A list names the selected bands, or else the seed's, in their order.
    names: dict[NonNegativeInt, str] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _number_the_names(cls, given: Any) -> Any:
        if not isinstance(given, Mapping) or not isinstance(given.get("names"), list | tuple):
            return given
        names, select = given["names"], given.get("select")
        numbers = select if isinstance(select, list | tuple) else range(len(names))
        if len(numbers) != len(names):
            raise ValueError(f"select has {len(numbers)} bands, but names has {len(names)}")
        return {**given, "names": dict(zip(map(str, numbers), names, strict=True))}

    @field_validator("names")
    @classmethod
    def _tell_bands_apart(cls, names: dict[int, str]) -> dict[int, str]:
        for name in names.values():
            if not (name.strip() and name.isprintable() and len(name) <= _LONGEST_NAME):
                raise ValueError(f"a name is one line of 1 to {_LONGEST_NAME} characters")
        if len(set(names.values())) < len(names):
            raise ValueError("two bands have the same name")
        return names

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(given is not None for given in (self.seed, self.energies, self.count)) != 1:
            raise ValueError("give exactly one of seed, energies and count")
        return self
