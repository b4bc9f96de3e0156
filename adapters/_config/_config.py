"""Reading bandwatch's own config file."""

from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ...monitor._contracts import Settings
from ...solver._core import InputError, naming
from .._io import nearest, parse_number, quoted
from ._yaml import read_yaml

_AXES = ("kx", "ky", "energy", "delay", "k")


def load_settings(path: str | Path) -> Settings:
    """Read and validate a config. Paths in it are resolved against its folder."""
    path = Path(path)
    document = read_yaml(path)
    with naming(path):
        if {"core", "dataframe", "momentum"} & document.keys():
            raise InputError("this is a sed config; name it under 'calibration:' in a config")
        document = _Speller(path.absolute().parent).tidy(document)
        try:
            settings = Settings.model_validate(document)
        except ValidationError as error:
            raise InputError(_explain(error, document)) from None
        if settings.geometry and settings.geometry.gold:
            from .._analysers import load_geometry

            return settings.model_copy(update={"geometry": load_geometry(settings.geometry)})
    return settings


class _Speller:
    """Brings keys, words and paths into the form that the settings' schema has."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._schema = Settings.model_json_schema()

    def tidy(self, document: dict[str, Any]) -> dict[str, Any]:
        return self._value(document, self._schema, "")

    def _forms(self, schema: dict[str, Any]) -> list[dict[str, Any]]:
        if "$ref" in schema:
            return self._forms(self._schema["$defs"][schema["$ref"].rpartition("/")[2]])
        if "anyOf" in schema:
            return [form for choice in schema["anyOf"] for form in self._forms(choice)]
        return [schema]

    def _value(self, value: Any, schema: dict[str, Any], where: str) -> Any:
        forms = self._forms(schema)
        kinds = {form.get("type"): form for form in forms}
        if isinstance(value, dict) and "object" in kinds:
            return self._mapping(value, kinds["object"], where)
        if isinstance(value, list) and "array" in kinds:
            items = kinds["array"].get("items") or kinds["array"].get("prefixItems", [{}])[0]
            return [self._value(item, items, where) for item in value]
        if isinstance(value, bool) and "boolean" not in kinds and {"number", "integer"} & {*kinds}:
            raise InputError(f"{where}: expected a number, found {str(value).lower()}")
        return self._word(value, forms, where) if isinstance(value, str) else value

    def _word(self, text: str, forms: list[dict[str, Any]], where: str) -> Any:
        words = [word for form in forms for word in form.get("enum", ()) if isinstance(word, str)]
        for word in words:
            if word.casefold() == text.strip().casefold():
                return word
        if any(form.get("format") == "path" for form in forms):
            return self._path(text, where)
        if words and (meant := nearest(text, words)):
            raise InputError(f"{where}: unknown value {quoted(text)}; did you mean {meant!r}?")
        if any(form.get("type") == "string" for form in forms):
            return text
        number = parse_number(text)
        return text if number is None else number

    def _path(self, text: str, where: str) -> Path:
        if not text.strip() or not text.isprintable():
            raise InputError(f"{where}: {quoted(text)} is no file name")
        try:
            return self._folder / Path(text.strip().replace("\\", "/")).expanduser()
        except RuntimeError:
            raise InputError(f"{where}: the home folder of {quoted(text)} is unknown") from None

    def _mapping(self, given: dict[str, Any], schema: dict[str, Any], where: str) -> dict[str, Any]:
        fields = schema.get("properties")
        known = fields or (_AXES if where == "axes" else ())
        spelling = {name.casefold(): name for name in known}
        prefix = f"{where}." if where else ""
        tidy: dict[str, Any] = {}
        for key, value in given.items():
            name = spelling.get(key.casefold().replace("-", "_").replace(" ", "_"), key)
            if fields and name not in fields:
                raise _unknown_key(prefix, key, list(fields))
            if name in tidy:
                raise InputError(f"the key {quoted(prefix + name)} is given twice")
            inner = fields[name] if fields else schema.get("additionalProperties")
            tidy[name] = self._value(value, inner if isinstance(inner, dict) else {}, prefix + name)
        if where == "axes":
            for axis in _AXES[2 if "k" in tidy else 0 : 3]:
                if axis not in tidy and (typo := nearest(axis, tidy.keys() - set(_AXES))):
                    raise _unknown_key(prefix, typo, [axis])
        # A section whose lines are all commented out is as good as none.
        return {name: value for name, value in tidy.items() if value is not None}


def _unknown_key(prefix: str, key: str, known: list[str]) -> InputError:
    meant = nearest(key, known)
    advice = f"did you mean {meant!r}?" if meant else f"the keys here are {', '.join(known)}"
    if ":" in key:
        advice = "a space must follow the colon"
    return InputError(f"unknown key {quoted(prefix + key)}; {advice}")


def _explain(error: ValidationError, document: dict[str, Any]) -> str:
    """The first fault, under the key that the user wrote rather than pydantic's type names."""
    fault = error.errors(include_url=False)[0]
    keys, inside = [], document
    for part in fault["loc"]:
        if isinstance(inside, dict) and (part in inside or fault["type"] == "missing"):
            keys.append(str(part))
            inside = inside.get(str(part))  # type: ignore[assignment]
    where = ".".join(keys)
    if fault["type"] == "missing":
        return f"{where}: a value is missing"
    if fault["type"] == "value_error":
        return f"{where}: {fault['msg'].removeprefix('Value error, ')}"
    if fault["type"] in ("model_type", "dataclass_type", "dict_type"):
        return f"{where}: expected 'key: value' entries, found {quoted(fault['input'])}"
    return f"{where}: {fault['msg'].removeprefix('Input ')}, found {quoted(fault['input'])}"
