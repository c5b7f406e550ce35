"""rig.toml: a rig's settings in one file. Flags override it, and it can never arm a stimulator."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rtemg.core.errors import InputError
from rtemg.store.rig_keys import FORMAT_VERSION, OUTPUT_KEYS, SECTIONS, SOURCE_KEYS, WINDOW_KEYS
from rtemg.store.toml import MAX_BYTES, WHOLE, check_value, checked_tables, closest, hint, parse

_TABLES = {"output": "each output", "window": "each channel's windows"}
_ARMING = ("arm", "armed")


@dataclass(frozen=True)
class Rig:
    """The settings that were given, by section. Their types are checked; their users check the ranges."""

    source: Mapping[str, Any] = field(default_factory=dict)
    engine: Mapping[str, Any] = field(default_factory=dict)
    feedback: Mapping[str, Any] = field(default_factory=dict)
    stimulator: Mapping[str, Any] = field(default_factory=dict)
    policy: Mapping[str, Any] = field(default_factory=dict)
    output: Sequence[Mapping[str, Any]] = ()
    window: Sequence[Mapping[str, Any]] = ()

    def engine_settings(self) -> dict[str, Any]:
        """The keywords of `Config` but the rate and the channel count, which come from the source."""
        return {
            name: value for name, value in self.engine.items() if name not in ("sample_rate_hz", "channels")
        }

    def windows(self) -> dict[str | int, dict[str, Any]]:
        """The [[window]] tables, as `analyze` and `Session` take them. A later table wins."""
        found: dict[str | int, dict[str, Any]] = {}
        for table in self.window:
            own = {name: value for name, value in table.items() if name != "channel"}
            found[table["channel"]] = found.get(table["channel"], {}) | own
        return found

    def overridden(self, window: Sequence[Mapping[str, Any]] = (), **flags: Mapping[str, object]) -> "Rig":
        """With those of each section's `flags` that are not None in place of its own values.

        `window` adds [[window]] tables. A flag for the window of all channels sets the file's aside.
        """
        sections = {name: dict(getattr(self, name)) for name in SECTIONS}
        given = {name: {k: v for k, v in keys.items() if v is not None} for name, keys in flags.items()}
        # A flag that names one kind of source sets aside what the file says about the others.
        others = [keys for keys in SOURCE_KEYS if keys[0] not in given.get("source", ())]
        if len(others) < len(SOURCE_KEYS):
            aside = {key for keys in others for key in keys}
            sections["source"] = {k: v for k, v in sections["source"].items() if k not in aside}
        if self.output and (vague := [name for name in given.get("stimulator", ()) if name in OUTPUT_KEYS]):
            raise InputError(
                f"a flag cannot say which [[output]] its {vague[0]} is for; set it in the rig file"
            )
        policy = {"policy": given["policy"]["name"]} if "name" in given.get("policy", ()) else {}
        kept = ({k: v for k, v in own.items() if k not in given.get("engine", ())} for own in self.window)
        return Rig(
            **{name: values | given.get(name, {}) for name, values in sections.items()},
            output=tuple({**output, **policy} for output in self.output),
            window=(*kept, *window),
        )


def load(path: str | os.PathLike[str] | None) -> Rig:
    """Read a rig file; None gives an empty rig. Raises `InputError`."""
    if path is None:
        return Rig()
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; `rtemg init` writes a rig file") from None
    try:
        return _checked(parse(data))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _checked(document: dict[str, Any]) -> Rig:
    version = document.pop("version", FORMAT_VERSION)
    check_value("version", version, WHOLE)
    if version != FORMAT_VERSION:
        raise InputError(f"its version is {version!r}, and this rtemg reads version {FORMAT_VERSION}")
    outputs, windows = document.pop("output", []), document.pop("window", [])
    kinds = {name: key.kind for name, key in OUTPUT_KEYS.items()}
    for where, output in checked_tables("output", outputs, kinds, _TABLES["output"], _misplaced_in_output):
        if missing := " and ".join(name for name in ("channel", "emg_channel") if name not in output):
            raise InputError(f"{where} needs {missing}, to say which output drives which muscle")
    for where, window in checked_tables("window", windows, WINDOW_KEYS, _TABLES["window"]):
        check_window(where, window)
    for section, values in document.items():
        if (kind := section.lower().removesuffix("s")) in _TABLES:
            raise InputError(f"there is no section [{section}]; write [[{kind}]] above {_TABLES[kind]}")
        if not isinstance(values, dict):
            if section in SECTIONS:
                raise InputError(f"{section} must be a section, written [{section}]")
            raise InputError(_unknown_key(section, None))
        if section not in SECTIONS:
            raise InputError(f"there is no section [{section}]{hint(section, list(SECTIONS))}")
        for name, value in values.items():
            if name not in SECTIONS[section]:
                raise InputError(_unknown_key(name, section))
            check_value(f"{name} in [{section}]", value, SECTIONS[section][name].kind)
    return Rig(**document, output=tuple(outputs), window=tuple(windows))


def check_window(where: str, window: Mapping[str, Any]) -> None:
    if "channel" not in window or len(window) < 2:
        raise InputError(f"{where} needs channel, and m_window_ms or h_window_ms")


def _misplaced_in_output(name: str, where: str) -> str:
    if name == "name":
        return f"{where} has no setting 'name'; its policy is set by policy, and its muscle by emg_channel"
    elsewhere = name.lower() in _ARMING or any(name in keys for keys in SECTIONS.values())
    return _unknown_key(name, None) if elsewhere else ""


def _unknown_key(name: str, section: str | None) -> str:
    if name.lower() in _ARMING:
        return "a file cannot arm the stimulator; remove that line, and give --arm each time"
    if homes := [f"[{home}]" for home, keys in SECTIONS.items() if name in keys]:
        return f"{name} belongs under {' or '.join(homes)}"
    if section is None:
        return f"there is no setting {name!r} outside a section{hint(name, ['version'])}"
    own = list(SECTIONS[section])
    if not closest(name, own):
        for home, keys in SECTIONS.items():
            if close := closest(name, list(keys), cutoff=0.8):
                return f"[{section}] has no setting {name!r}; did you mean {close} under [{home}]?"
    return f"[{section}] has no setting {name!r}{hint(name, own)}"
