"""Every setting of rig.toml, with its type and meaning, and the template that lists them."""

import re
from typing import NamedTuple

from rtemg.store.toml import NUMBER, SWITCH, TEXT, WHOLE, Kind, list_of

FORMAT_VERSION = 1
# The settings that belong to one kind of source. The first names it.
SOURCE_KEYS = (("serial", "protocol", "baud", "device_channels"), ("lsl", "markers"), ("trigno",))
NAMES = Kind('labels, such as ["biceps", "triceps"]', lambda v: TEXT.fits(v) or list_of(TEXT.fits)(v))
WINDOW = Kind("two numbers, such as [2, 20]", list_of(NUMBER.fits, 2))
PAIR = Kind("two channel indices, such as [0, 1]", list_of(WHOLE.fits, 2))
LABEL_OR_INDEX = Kind("a label in quotes, or an index", lambda value: TEXT.fits(value) or WHOLE.fits(value))
TRAINS = Kind(
    'a train\'s name or "auto" for each channel, such as ["T1", "auto"]',
    list_of(lambda value: WHOLE.fits(value) or bool(re.fullmatch(r"auto|[Tt]\d+", str(value)))),
)
MAINS = Kind('50, 60, "auto" or "off"', lambda value: TEXT.fits(value) or NUMBER.fits(value))


class Key(NamedTuple):
    """One setting. `example` is its default where it has one, as written in TOML."""

    kind: Kind
    example: str
    meaning: str


SECTIONS: dict[str, dict[str, Key]] = {
    "source": {
        "serial": Key(TEXT, '"/dev/ttyUSB0"', "A port, such as COM3, or a URL. Give this, lsl or trigno"),
        "protocol": Key(TEXT, '"rtemg"', "rtemg, spikerbox or lines"),
        "baud": Key(WHOLE, "1000000", "By default 1000000, 230400 and 115200 for those"),
        "device_channels": Key(WHOLE, "1", "How many the device sends; a SpikerShield is set to it"),
        "lsl": Key(TEXT, '"EMG"', "The name of an LSL stream; `rtemg devices` lists them"),
        "markers": Key(TEXT, '"Stimuli"', "An LSL stream with a marker for each stimulus"),
        "trigno": Key(TEXT, '"localhost"', "The computer that runs Delsys' Trigno Control Utility"),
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
        "evoked_by": Key(TRAINS, '["T1", "auto"]', "For each channel, the train that evokes its wave"),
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
        "max_step_ma": Key(NUMBER, "20", "How much the current may rise from one pulse to the next"),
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
        "pause_at_loss": Key(
            NUMBER, "0.5", "rest: also pause once the wave has lost this share of its amplitude"
        ),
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
