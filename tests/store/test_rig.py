import dataclasses
import re

import pytest

from rtemg import Config, InputError, control
from rtemg.cli import main, wiring
from rtemg.store import rig, rig_keys

TEXT = '# Prüfstand, µV\nversion = 1\n[source]\nlsl = "EMG"\nchannels = ["bíceps"]\n[engine]\nmains_hz = 50\n'
EXPECTED = rig.Rig(source={"lsl": "EMG", "channels": ["bíceps"]}, engine={"mains_hz": 50})


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "rig.toml").write_bytes(text.encode(encoding))
        return rig.load(tmp_path / "rig.toml")

    return load


def names(*classes):
    return {field.name for kind in classes for field in dataclasses.fields(kind) if field.init}


def test_the_file_offers_every_setting():
    assert set(rig_keys.SECTIONS["engine"]) == names(Config)
    assert set(rig_keys.SECTIONS["stimulator"]) == names(control.Stimulation, control.Limits) | {
        "device",
        "baud",
    }
    assert set(rig_keys.SECTIONS["policy"]) == names(*control.POLICIES.values()) | {"name"}


def test_the_template_sets_nothing_and_every_line_of_it_works_once_uncommented(load):
    assert load(rig_keys.template()) == rig.Rig()
    full = load(re.sub(r"^# (\w+ = )", r"\1", rig_keys.template(), flags=re.MULTILINE))
    assert {name: set(getattr(full, name)) for name in rig_keys.SECTIONS} == {
        name: set(keys) for name, keys in rig_keys.SECTIONS.items()
    }
    assert Config(**full.engine).m_window_ms == (2, 20)
    assert wiring.source_of(full.overridden(source={"serial": "COM3"})).port == "COM3"
    for name, kind in control.POLICIES.items():
        device = wiring.stimulator_of(full.overridden(policy={"name": name}), arm=False)
        assert (type(device.policy), device.limits) == (kind, control.Limits(15))
        assert device.stimulation == control.Stimulation(10, on_s=0.4, off_s=0.6, ramp_s=0.1, bursts=60)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_it_reads_the_same_however_an_editor_saved_it(load, encoding, newline):
    assert load(TEXT.replace("\n", newline), encoding) == EXPECTED


def test_a_legacy_code_page_passes_in_comments_but_not_in_values(load):
    assert load(TEXT.replace("í", "i"), "cp1252").source["channels"] == ["biceps"]
    with pytest.raises(InputError, match=r"channels in \[source\].*save the file as UTF-8"):
        load(TEXT, "cp1252")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[engine]\nsmothing_s = 1", "no setting 'smothing_s'; did you mean smoothing_s?"),
        ("[source]\nsample_rate_hz = 1", "sample_rate_hz belongs under [engine]"),
        ("[source]\nsample_rate = 1", "did you mean sample_rate_hz under [engine]?"),
        ("[feedback]\nzzz = 1", "choose from json, lsl, serial, baud"),
        ("[stimulater]", "did you mean stimulator?"),
        ("current_ma = 5", "current_ma belongs under [stimulator]"),
        ('[stimulator]\nmax_current_ma = "20"', "max_current_ma in [stimulator] is '20'; give a number"),
        ("[stimulator]\ncurrent_ma = true", "give a number"),
        ("[engine]\nm_window_ms = [2]", "give two numbers"),
        ("[window]\nchannel = 0", "in double brackets"),
        ("[[windows]]\nchannel = 0", "above each channel's windows"),
        ("[[window]]\nm_window_ms = [2, 9]", "number 1 needs channel"),
        ("[[window]]\nchannel = 0", "needs channel, and m_window_ms or h_window_ms"),
        ("[[window]]\nchannel = 0\nm_window = [2, 9]", "did you mean m_window_ms"),
        ("[[window]]\nchannel = 0\nh_window_ms = 30", "give two numbers"),
        ('[engine]\nevoked_by = ["biceps"]', 'a train\'s name or "auto" for each channel'),
        ("[stimulator]\narm = true", "a file cannot arm"),
        ("[output]\nchannel = 1", "write [[output]], in double brackets"),
        ("[[outputs]]\nchannel = 1", "write [[output]] above each output"),
        ("[[output]]\nchannel = 1", "[[output]] number 1 needs emg_channel"),
        (
            "[[output]]\ncurent_ma = 1",
            "[[output]] number 1 has no setting 'curent_ma'; did you mean current_ma?",
        ),
        ('[[output]]\ndevice = "p24:COM1"', "device belongs under [stimulator]"),
        ('[[output]]\nname = "quad"', "its muscle by emg_channel"),
        ('[[output]]\non_s = "1"', "on_s in [[output]] number 1 is '1'; give a number"),
        ("[[output]]\narm = true", "a file cannot arm"),
        ("arm = true", "a file cannot arm"),
        ("version = 2", "this rtemg reads version 1"),
        ("[engine]\nsmoothing_s = 0,5\n", "'smoothing_s = 0,5'"),
        ("a = " + "[" * 5000, "not valid TOML"),
        ("#" * 300_000, "no file of settings"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named_with_its_cure(load, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(text)


def test_flags_override_the_file_and_a_source_flag_sets_the_other_source_aside():
    changed = EXPECTED.overridden(source={"serial": "COM3", "channels": None}, engine={"mains_hz": "off"})
    assert changed == rig.Rig(source={"serial": "COM3", "channels": ["bíceps"]}, engine={"mains_hz": "off"})


OUTPUTS = """
[stimulator]
device = "p24:COM1"
max_current_ma = 40
on_s = 0.4
off_s = 0.6
[policy]
name = "rest"
pause_at = 0.3
[[output]]
channel = 1
emg_channel = "quad"
current_ma = 30
[[output]]
channel = 3
emg_channel = 1
current_ma = 20
max_current_ma = 25
phase_s = 0.5
policy = "hold"
max_factor = 1.2
"""


def test_each_output_has_its_own_settings_and_shares_the_rest(load):
    device = wiring.stimulator_of(load(OUTPUTS), arm=False)
    assert device.stimulation == [
        control.Stimulation(30, emg_channel="quad", on_s=0.4, off_s=0.6),
        control.Stimulation(20, channel=3, emg_channel=1, on_s=0.4, off_s=0.6, phase_s=0.5),
    ]
    assert device.limits == [control.Limits(40), control.Limits(25)]
    assert device.policy == [control.Rest(pause_at=0.3), control.Hold(max_factor=1.2)]
    with pytest.raises(InputError, match=r"number 1: .* current_ma in the rig file"):
        wiring.stimulator_of(load(OUTPUTS.replace("current_ma = 30", "")), arm=False)


def test_a_flag_sets_the_policy_of_all_outputs_but_never_a_dose_that_the_file_would_override(load):
    device = wiring.stimulator_of(load(OUTPUTS).overridden(policy={"name": "staircase"}), arm=False)
    assert device.policy == [control.Staircase()] * 2
    with pytest.raises(InputError, match=r"which \[\[output\]\] its max_current_ma is for"):
        load(OUTPUTS).overridden(stimulator={"max_current_ma": 10})


def test_init_writes_the_template_and_keeps_an_existing_file(tmp_path, capsys):
    def init(*more):
        with pytest.raises(SystemExit) as ended:
            main(["init", str(tmp_path), *more])
        return ended.value.code, (tmp_path / "rig.toml").read_text()

    assert init() == (0, rig_keys.template())
    (tmp_path / "rig.toml").write_text("mine")
    assert init() == (2, "mine")
    assert "--overwrite" in capsys.readouterr().err
    assert init("--overwrite") == (0, rig_keys.template())
