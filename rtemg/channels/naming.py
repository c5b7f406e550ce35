"""Units, and what a signal's name says about its role."""

import re
import unicodedata

_TO_MV = {"v": 1e3, "mv": 1.0, "uv": 1e-3, "nv": 1e-6}
_TO_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0}
_SPELLINGS = {"milli": "m", "micro": "u", "mikro": "u", "nano": "n", "μ": "u"}
_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d\uff1a", "()[]:")  # As East Asian keyboards type them.
_NO_UNIT = {
    "", "*", "-", "?", "unknown", "none", "n/a", "na", "au", "a.u.", "arb", "raw", "adc", "adu", "lsb", "bit",
    "bits", "count", "counts", "unit", "units", "a.u", "boolean",
}  # fmt: skip
# Units of other quantities that may end a name, as in "angle_deg". Single letters are left out: in
# "bic_g" or "ta_m" they name a side or a muscle's head.
_SUFFIXES = {"ma", "deg", "rad", "nm", "kg", "mm", "cm", "hz", "pct", "bpm", "rpm", "kpa", "mmhg"}
_OTHER_UNITS = _SUFFIXES | {
    "a", "g", "n", "m", "w", "%", "°", "°c", "degc", "n.m", "nmm", "n.mm", "cmh2o", "mvc", "%mvc", "ua",
}  # fmt: skip
_MECHANICAL_UNITS = {"n", "nm", "n.m", "kg", "deg", "rad", "°"}

_TIME = re.compile(
    r"\b(times?|timestamps?|stamps?|datetime|zeit|temps|tiempo|tempo|tijd|millis|micros|elapsed)\b"
    r"|^(x value( \d+)?|t|ts|tt|tvec|sec|secs|seconds?|ms|msec|millisec|milliseconds?)$"
)
_COUNTER = re.compile(
    r"^(sub |n )?(frames?|samples?|index|idx|counter|count|n|no|nr|id|row|packet|package|seq|sequence"
    r"|unnamed( \d+)?)"
    r"( (index|idx|number|num|no|nr|count|counter|id))?$"
)
_TRIGGER = re.compile(r"\b(trig\w*(?<!trigno)|trg|ttl|sync\w*|stims?|stimul(us|i|ation|ator)|pulses?)\b")
_SETTING = re.compile(
    r"\b(current|width|intensity|level|amp|amplitude|freq\w*|rate|duration|enabled?|expression)\b"
)
_MECHANICAL = re.compile(
    r"\b([fm][xyz]|force|kraft|torque|moment|load|loadcell|dynamo\w*|mvc|ang|angle|winkel|gonio\w*|pos|position|"
    r"velocity|speed|cadence|power)\b"
)
_OTHER = re.compile(
    r"\b(e[cek]g(bit\w*)?|eog|eda(bit\w*)?|gsr|ppg|spo|imu|acc(el\w*|[xyz])?|gyr\w*|mag(net\w*|[xyz])?|pressure|"
    r"flow|volume|temp|temperature|resp|respiration|current|width|intensity)\b"
)
_CODE = re.compile(r"\b(status|markers?|events?|codes?|sti|digital|din|dio)\b")
_BOOKKEEPING = re.compile(
    r"\b(battery|labels?|comments?|annotations?|keyboard|trial|sweep|date|blanked|truth|audio|mic|microphone|"
    r"sound|gaze|rssi|checksum|crc)\b|^other( \d+)?$"
)
# These count only at the end of a name: "EMG 1 status" is no EMG, but "resting state EMG" is.
_STATUS = re.compile(
    r"\b(status|flags?|counter|cnt|ctr|(sample|packet|pkt|frame|block) (count|index|idx|id|number|num|no|nr)|"
    r"seq|sequence|packet|pkt|valid|validity|validation|quality|impedance|lead off|loff|errors?|battery|"
    r"rssi|checksum|crc|(?<!resting )(?<!steady )state)"
    r"( (\d+|word|byte|bits?|code|id|no|nr|num|number|level|indicator|cal|uncal|raw))*$"
)
_SWITCH = re.compile(r"\b(on|off|onsets?|active|gate|switch|detect\w*|threshold)\b")
_DERIVED = re.compile(r"\b(rms|arv|mav|env|envelope|rectified|smoothed|integral|integrated)\b")
_DECOMPOSITION = re.compile(
    r"\b(decomp\w*|firings?|discharges?|(spike|pulse) trains?|motor units?|ipts?)\b|^mu \d+$"
)
_CURRENT = re.compile(
    r"\b(currents?(?! (trial|block|run|target|phase|state|time|sample|frame))|intensit(y|ies)|doses?)\b"
    r"|\bstim\w* (amp|amplitude|level|strength)\b"
)
_MUSCLE = re.compile(
    r"\b(bic|tric|delt|trap|pec|tib|sol(?!en)|gastr|vast|rect|quad|hamstr|glut|flex|exte(?!rn)|obliq|brach|"
    r"thenar|peron)\w*"
    r"|\b(ta|mg|lg|vl|vm|rf|bf|fdi|apb|adm|fcr|fcu|ecr|edc|fds)\b"
)


def words(label: str) -> str:
    """ "rawEMG_2" becomes "raw emg 2"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", label))
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced.lower()))


def millivolts_per(unit: str) -> float | None:
    """None unless `unit` is a voltage."""
    return _TO_MV.get(_symbol(unit))


def milliamperes_per(unit: str) -> float | None:
    """None unless `unit` is a current."""
    return {"a": 1e3, "ma": 1.0, "ua": 1e-3}.get(_symbol(unit))


def seconds_per(unit: str) -> float | None:
    """None unless `unit` is a time."""
    return _TO_S.get(_symbol(unit))


def is_other_quantity(unit: str) -> bool:
    """A unit is stated, and it is no voltage."""
    return _symbol(unit) not in _NO_UNIT and millivolts_per(unit) is None


def is_unit(text: str) -> bool:
    symbol = _symbol(text)
    known = symbol in _TO_MV or symbol in _TO_S or symbol in _OTHER_UNITS or symbol in _NO_UNIT
    return known or bool(re.fullmatch(r"(m|mm|cm|l|ml|deg|rad|°)/(s|min)\W?\d?", symbol))


def split_unit(name: str) -> tuple[str, str]:
    """The label and the unit in "EMG (mV)", "EMG [mV]", "EMG/mV" or "emg_mV". The last keeps its ending."""
    name = " ".join(name.translate(_BRACKETS).split())
    # A colon may follow the unit, as in Cometa's "Soleus(uV):", and more of the name may follow that.
    before, colon, after = name.rpartition(":")
    if colon and (not after or before.rstrip().endswith((")", "]"))) and name.count(":") < 8:
        label, unit = split_unit(before)
        if unit and not split_unit(after)[1]:
            return f"{label}:{after}" if after else label, unit
    found = re.fullmatch(r"(.+?) ?[(\[] ?([^()\[\]]+?) ?[)\]]", name)
    if found and is_unit(found[2]):
        return found[1], found[2]
    if (found := re.fullmatch(r"(.+?) ?\[ ?([^\[\]]+?) ?\]", name)) and is_unit(
        re.sub(r"[() ]", "", found[2])
    ):
        return found[1], re.sub(r"[() ]", "", found[2])
    found = re.fullmatch(r".+?(?:[ _.,/-]+|(?<=[a-z])(?=Ms$))([^ _.,/-]+)", name)
    if re.search(r"[ _.-][muµμ][ _.-]v$", name, re.IGNORECASE):  # It may be mV in two words, or volts.
        return name, ""
    symbol = _symbol(found[1]) if found else ""
    if found and (symbol in _TO_MV or symbol in _SUFFIXES or symbol in _TO_S):
        # Alone, "s" or "min" could be anything; after "time" they are units.
        return name, found[1] if symbol not in ("s", "min") or is_time(name, found[1]) else ""
    return name, ""


def is_time(label: str, unit: str) -> bool:
    if seconds_per(unit) and re.fullmatch(r"[xt]( \w+)?", words(label)):
        return True
    return bool(_TIME.search(words(label))) and millivolts_per(unit) is None


def time_unit(label: str, unit: str) -> float | None:
    """Seconds per unit of a time column, if its unit or its name tells."""
    names = {"millis": "ms", "micros": "us"}
    return seconds_per(unit) or seconds_per(names.get(words(label), label))


def is_counter(label: str) -> bool:
    return label == "#" or bool(_COUNTER.match(words(label)))


def is_trigger(label: str) -> bool:
    text = words(label)
    if "trig" not in text and (names_muscle(label) or re.search(r"\b(side|leg|arm|limb|muscle)\b", text)):
        return False  # As in "stim_side": where the EMG was taken.
    return bool(_TRIGGER.search(text)) and not _SETTING.search(text)


def is_other(label: str) -> bool:
    """The name is that of another measurement or of a stimulator setting."""
    text = words(label)
    setting = _TRIGGER.search(text) and _SETTING.search(text)
    return bool(_MECHANICAL.search(text) or _OTHER.search(text) or setting)


def is_mechanical(label: str, unit: str) -> bool:
    """A force, a torque or a movement."""
    return bool(_MECHANICAL.search(words(label))) or _symbol(unit) in _MECHANICAL_UNITS


def is_code(label: str) -> bool:
    """A channel of event codes, in which any value but the resting one is an event."""
    return bool(_CODE.search(words(label)))


def is_bookkeeping(label: str) -> bool:
    """The name is that of something stored with a recording, but no measurement of the body."""
    return is_code(label) or bool(_BOOKKEEPING.search(words(label)))


def is_status(label: str) -> bool:
    """A device's status or count, even if it is named after a channel, as in "EMG status"."""
    return bool(_STATUS.search(words(label)))


def is_raw_emg(label: str) -> bool:
    """It is named as EMG or as a muscle, and not as a line that goes with one, such as "soleus stim"."""
    marks = any(pattern.search(words(label)) for pattern in (_TRIGGER, _CODE, _SWITCH))
    return (says_emg(label) or names_muscle(label)) and not marks


def is_derived(label: str) -> bool:
    return bool(_DERIVED.search(words(label)))


def is_decomposition(label: str) -> bool:
    return bool(_DECOMPOSITION.search(words(label))) and "stim" not in words(label)


def is_current(label: str, unit: str) -> bool:
    """The stimulator's current, or whatever else sets its strength."""
    return bool(_CURRENT.search(words(label))) or milliamperes_per(unit) == 1


def is_width(label: str, unit: str) -> bool:
    return bool(re.search(r"\b(pulse ?width|pw)\b", words(label))) or (
        "width" in words(label) and seconds_per(unit) is not None
    )


def is_dose(label: str, unit: str) -> bool:
    return is_current(label, unit) or is_width(label, unit)


def names_response(label: str) -> bool:
    """An event channel that is named after what its stimuli evoke."""
    return bool(re.search(r"\b([hm] ?(reflex|wave|max)|cmap)", words(label)))


def says_emg(text: str) -> bool:
    return bool(re.search(r"\b((s|hd|hds|raw)?emg|ex ?g\b)", words(text)))


def names_muscle(label: str) -> bool:
    return bool(_MUSCLE.search(words(label)))


def _symbol(unit: str) -> str:
    text = (
        unicodedata.normalize("NFKC", unit).strip(" ()[]:\0").lower().replace("\ufffd", "u").replace(" ", "")
    )
    for long, short in _SPELLINGS.items():
        text = text.replace(long, short)
    return re.sub(r"sec(ond)?s?$", "s", re.sub(r"volts?$", "v", text))
