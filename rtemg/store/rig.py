"""rig.toml: a rig's settings in one file. Flags override it, and it can never arm a stimulator."""

import codecs
import difflib
import os
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from rtemg.core.errors import InputError

FORMAT_VERSION = 1
# Fifty times the template. Anything longer was given by mistake.
MAX_BYTES = 256_000


class Kind(NamedTuple):
    """What a value must be, in words and as a test."""

    words: str
    fits: Callable[[object], bool]


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


def _list_of(fits: Callable[[object], bool], length: int | None = None) -> Callable[[object], bool]:
    return lambda value: isinstance(value, list) and length in (None, len(value)) and all(map(fits, value))


TEXT = Kind("text in quotes", lambda value: isinstance(value, str))
NUMBER = Kind("a number without quotes", _is_number)
WHOLE = Kind("a whole number without quotes", lambda value: type(value) is int)
SWITCH = Kind("true or false", lambda value: isinstance(value, bool))
NAMES = Kind('labels, such as ["biceps", "triceps"]', lambda v: TEXT.fits(v) or _list_of(TEXT.fits)(v))
WINDOW = Kind("two numbers, such as [2, 20]", _list_of(_is_number, 2))
PAIR = Kind("two channel indices, such as [0, 1]", _list_of(WHOLE.fits, 2))
LABEL_OR_INDEX = Kind("a label in quotes, or an index", lambda value: TEXT.fits(value) or WHOLE.fits(value))
TRAINS = Kind(
    'a train\'s number or "auto" for each channel, such as [0, "auto"]',
    _list_of(lambda value: WHOLE.fits(value) or value == "auto"),
)
MAINS = Kind('50, 60, "auto" or "off"', lambda value: TEXT.fits(value) or _is_number(value))


class Key(NamedTuple):
    """One setting. `example` is its default where it has one, as written in TOML."""

    kind: Kind
    example: str
    meaning: str


SECTIONS: dict[str, dict[str, Key]] = {
    "source": {
        "serial": Key(TEXT, '"/dev/ttyUSB0"', "A port, such as COM3, or a URL. Give either this or lsl"),
        "protocol": Key(TEXT, '"rtemg"', "rtemg, spikerbox or lines"),
        "baud": Key(WHOLE, "1000000", "By default 1000000, 230400 and 115200 for those"),
        "device_channels": Key(WHOLE, "1", "How many the device sends; a SpikerShield is set to it"),
        "lsl": Key(TEXT, '"EMG"', "The name of an LSL stream; `rtemg devices` lists them"),
        "markers": Key(TEXT, '"Stimuli"', "An LSL stream with a marker for each stimulus"),
        "channels": Key(NAMES, '["ch1", "ch2"]', "By default all that look like EMG"),
        "trigger": Key(TEXT, '"trigger"', 'A trigger channel, or "none" to find stimuli in the EMG'),
        "other": Key(NAMES, '["torque"]', "Force, angle and the like, kept beside the EMG; found by default"),
        "unit": Key(TEXT, '"mV"', "V, mV or uV, if the device does not say"),
        "wait_s": Key(NUMBER, "10", "How long the source gets to appear"),
        "reconnect_s": Key(NUMBER, "30", "How long to wait for it if it is lost"),
    },
    "engine": {
        "sample_rate_hz": Key(NUMBER, "10000", "Only if the source does not say, or is wrong"),
        "channels": Key(WHOLE, "2", "Refuse a source with another number of EMG channels"),
        "fill": Key(TEXT, '"bridge"', "What replaces the artifact: bridge or zero"),
        "mains_hz": Key(MAINS, '"auto"', '50, 60, "auto" or "off"'),
        "m_window_ms": Key(WINDOW, "[2, 20]", "Where the M wave lies after the stimulus; found by default"),
        "h_window_ms": Key(WINDOW, "[25, 45]", "Where to measure the H reflex; found by default"),
        "wavelet": Key(TEXT, '"haar"', "Of the artifact mask"),
        "denoise": Key(TEXT, '"db6"', "Denoise each M wave with db2, db6, db8 or dmey; off by default"),
        "smoothing_s": Key(NUMBER, "0.5", "Time constant of fatigue"),
        "conduction_pair": Key(PAIR, "[0, 1]", "Two channels along the fibres, for conduction velocity"),
        "spacing_mm": Key(NUMBER, "10", "The distance between them"),
        "evoked_by": Key(TRAINS, '[0, "auto"]', "For each channel, the train that evokes its wave, from 0"),
    },
    "feedback": {
        "json": Key(SWITCH, "false", "A JSON line per pulse on standard output"),
        "lsl": Key(TEXT, '"rtemg"', "Opens the outlets NAME-pulses and NAME-clean"),
        "serial": Key(TEXT, '"same"', 'A port for feedback frames, or "same" for that of the source'),
        "baud": Key(WHOLE, "1000000", "Of that port"),
    },
    "stimulator": {
        "device": Key(
            TEXT, '"p24:/dev/ttyACM0"', 'rtemg, rehastim2, p24 or rehamove3, then a port or "same"'
        ),
        "baud": Key(WHOLE, "3000000", "By default the device's own"),
        "current_ma": Key(NUMBER, "10", "The set current; no default"),
        "width_us": Key(NUMBER, "300", "Of each phase"),
        "rate_hz": Key(NUMBER, "30", "Pulses per second"),
        "channel": Key(WHOLE, "1", "The stimulator's output, from 1"),
        "emg_channel": Key(LABEL_OR_INDEX, "0", "The EMG channel on that muscle: its label, or index from 0"),
        "on_s": Key(NUMBER, "0.4", "The length of each burst; by default the train has no pauses"),
        "off_s": Key(NUMBER, "0.6", "The pause after each burst"),
        "ramp_s": Key(NUMBER, "0.1", "How quickly a burst returns to the dose that has been reached"),
        "phase_s": Key(NUMBER, "0", "How long the first burst waits"),
        "bursts": Key(WHOLE, "60", "End after this many; by default never"),
        "max_current_ma": Key(NUMBER, "15", "No policy can exceed this; no default"),
        "max_width_us": Key(NUMBER, "500", "Nor this"),
        "max_rate_hz": Key(NUMBER, "100", "Nor this"),
        "max_charge_uc": Key(NUMBER, "50", "Per phase"),
        "max_rise_ma_s": Key(NUMBER, "20", "How fast the current may rise"),
        "max_rise_us_s": Key(NUMBER, "200", "How fast the width may rise"),
        "max_run_s": Key(NUMBER, "600", "Stimulation ends this long after its first pulse"),
        "stale_s": Key(NUMBER, "0.25", "It stops when the newest EMG is this old"),
    },
    "policy": {
        "name": Key(TEXT, '"constant"', "constant, rest, hold or staircase"),
        "pause_at": Key(NUMBER, "0.2", "rest: pause at this fatigue"),
        "resume_at": Key(NUMBER, "0.1", "rest: go on once it has fallen to this"),
        "rest_s": Key(NUMBER, "10", "rest: the shortest pause"),
        "test_s": Key(NUMBER, "1.5", "rest: the longest test of recovery"),
        "blind_s": Key(NUMBER, "5", "rest: also pause if under half of the pulses were valid in this long"),
        "target_mv": Key(NUMBER, "2.0", "hold: the amplitude to keep; by default that of the first waves"),
        "adjust": Key(TEXT, '"current"', "hold: current or width"),
        "max_factor": Key(NUMBER, "2", "hold: how far the drive may move from its set value"),
        "max_change_pct_s": Key(NUMBER, "20", "hold: and how fast"),
        "stairs": Key(WHOLE, "20", "staircase: equal steps up to the set current"),
        "stair_s": Key(NUMBER, "0.3", "staircase: how long each is given"),
        "between_s": Key(NUMBER, "0.7", "staircase: the pause after each"),
    },
}
# Each [[output]] takes these. What it leaves out comes from [stimulator] and [policy].
OUTPUT_KEYS = {
    **{name: key for name, key in SECTIONS["stimulator"].items() if name not in ("device", "baud")},
    **{"policy" if name == "name" else name: key for name, key in SECTIONS["policy"].items()},
}
_OUTPUT_EXAMPLE = """
# For several outputs, write an [[output]] table for each, at the end of the file. It needs channel and
# emg_channel, and takes any other setting of [stimulator] but device and baud, a policy's name as policy, and
# that policy's settings. What it leaves out comes from the two sections above."""

WINDOW_KEYS = {"channel": LABEL_OR_INDEX, "m_window_ms": WINDOW, "h_window_ms": WINDOW}
_WINDOW_EXAMPLE = """
# For windows of one channel, write a [[window]] table at the end of the file. It needs channel, a label or an
# index from 0, and takes m_window_ms and h_window_ms. What it leaves out comes from [engine]."""

_ARMING = ("arm", "armed")
# A flag that names one kind of source sets aside what the file says about the other.
_SERIAL_KEYS, _LSL_KEYS = ("serial", "protocol", "baud", "device_channels"), ("lsl", "markers")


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
        for chosen, others in (("serial", _LSL_KEYS), ("lsl", _SERIAL_KEYS)):
            if chosen in given.get("source", ()):
                sections["source"] = {k: v for k, v in sections["source"].items() if k not in others}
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
        return _checked(_parse(data))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def template() -> str:
    """A rig file with every setting, commented out."""
    lines = [
        "# For `rtemg run --config` and `rtemg analyze --config`. Remove the # before a setting to use it.",
        "# Flags override this file. It cannot arm a stimulator: only --arm does.",
        "# Put Windows paths in single quotes.",
        "",
        f"version = {FORMAT_VERSION}",
    ]
    for section, keys in SECTIONS.items():
        lines += ["", f"[{section}]"]
        lines += [f"# {f'{name} = {key.example}':<28} # {key.meaning}" for name, key in keys.items()]
    return "\n".join([*lines, _OUTPUT_EXAMPLE, _WINDOW_EXAMPLE]) + "\n"


def _parse(data: bytes) -> dict[str, Any]:
    if len(data) > MAX_BYTES:
        raise InputError(f"it is over {MAX_BYTES // 1000} kB, so it is no rig file")
    text = _decode(data).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    text = text.replace("\xa0", " ")  # as in lines pasted from a web page
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = str(error).partition("at line ")[2].partition(",")[0]
        rows = text.split("\n")
        shown = rows[int(line) - 1] if line.isdigit() else rows[-1]
        raise InputError(
            f"it is not valid TOML: {error}: {shown.strip()[:80]!r}. Text needs straight quotes, a path with "
            "backslashes single ones, and a number a decimal point"
        ) from None


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    # A comment may be in any code page. In a value, `_check_value` refuses what could not be decoded.
    return data.decode(encoding, errors="replace")


def _checked(document: dict[str, Any]) -> Rig:
    version = document.pop("version", FORMAT_VERSION)
    _check_value("version", version, WHOLE)
    if version != FORMAT_VERSION:
        raise InputError(f"its version is {version!r}, and this rtemg reads version {FORMAT_VERSION}")
    outputs = _checked_outputs(document.pop("output", []))
    windows = _checked_windows(document.pop("window", []))
    for section, values in document.items():
        if section.lower() in ("window", "windows"):
            raise InputError(
                f"there is no section [{section}]; write [[window]] above each channel's windows"
            )
        if section.lower() in ("output", "outputs"):
            raise InputError(f"there is no section [{section}]; write [[output]] above each output")
        if not isinstance(values, dict):
            if section in SECTIONS:
                raise InputError(f"{section} must be a section, written [{section}]")
            raise InputError(_unknown_key(section, None))
        if section not in SECTIONS:
            raise InputError(f"there is no section [{section}]{_advice(section, list(SECTIONS))}")
        for name, value in values.items():
            if name not in SECTIONS[section]:
                raise InputError(_unknown_key(name, section))
            _check_value(f"{name} in [{section}]", value, SECTIONS[section][name].kind)
    return Rig(**document, output=outputs, window=windows)


def _checked_outputs(outputs: object) -> tuple[dict[str, Any], ...]:
    if not isinstance(outputs, list) or not all(isinstance(output, dict) for output in outputs):
        raise InputError("write [[output]], in double brackets, above each output")
    for number, output in enumerate(outputs, 1):
        where = f"[[output]] number {number}"
        for name, value in output.items():
            if name not in OUTPUT_KEYS:
                raise InputError(_unknown_output_key(name, where))
            _check_value(f"{name} in {where}", value, OUTPUT_KEYS[name].kind)
        if missing := [name for name in ("channel", "emg_channel") if name not in output]:
            raise InputError(
                f"{where} needs {' and '.join(missing)}, to say which output drives which muscle"
            )
    return tuple(outputs)


def _checked_windows(tables: object) -> tuple[dict[str, Any], ...]:
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError("write [[window]], in double brackets, above each channel's windows")
    for number, table in enumerate(tables, 1):
        where = f"[[window]] number {number}"
        for name, value in table.items():
            if name not in WINDOW_KEYS:
                raise InputError(f"{where} has no setting {name!r}{_advice(name, list(WINDOW_KEYS))}")
            _check_value(f"{name} in {where}", value, WINDOW_KEYS[name])
        if "channel" not in table or len(table) < 2:
            raise InputError(f"{where} needs channel, and m_window_ms or h_window_ms")
    return tuple(tables)


def _unknown_output_key(name: str, where: str) -> str:
    if name == "name":
        return f"{where} has no setting 'name'; its policy is set by policy, and its muscle by emg_channel"
    if name.lower() in _ARMING or any(name in keys for keys in SECTIONS.values()):
        return _unknown_key(name, None)
    return f"{where} has no setting {name!r}{_advice(name, list(OUTPUT_KEYS))}"


def _check_value(where: str, value: object, kind: Kind) -> None:
    if not kind.fits(value):
        raise InputError(f"{where} is {value!r}; give {kind.words}")
    if "\ufffd" in str(value):
        raise InputError(f"{where} has a character that is not UTF-8; save the file as UTF-8")


def _unknown_key(name: str, section: str | None) -> str:
    if name.lower() in _ARMING:
        return "a file cannot arm the stimulator; remove that line, and give --arm each time"
    if homes := [f"[{home}]" for home, keys in SECTIONS.items() if name in keys]:
        return f"{name} belongs under {' or '.join(homes)}"
    if section is None:
        return f"there is no setting {name!r} outside a section{_advice(name, ['version'])}"
    own = list(SECTIONS[section])
    if not _closest(name, own):
        for home, keys in SECTIONS.items():
            if close := _closest(name, list(keys), cutoff=0.8):
                return f"[{section}] has no setting {name!r}; did you mean {close} under [{home}]?"
    return f"[{section}] has no setting {name!r}{_advice(name, own)}"


def _advice(name: str, choices: list[str]) -> str:
    close = _closest(name, choices)
    return f"; did you mean {close}?" if close else f"; choose from {', '.join(choices)}"


def _closest(name: str, choices: list[str], cutoff: float = 0.6) -> str | None:
    return next(iter(difflib.get_close_matches(name.lower(), choices, 1, cutoff)), None)
