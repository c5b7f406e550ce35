import re
from contextlib import closing

import numpy as np
import pytest

import hil_sim
from firmware_bridge import events as ev
from hil_sim.link import Link
from hil_sim.saving import save
from rtemg.cli import main


@pytest.fixture
def check(capsys):
    def run(*arguments, code):
        with pytest.raises(SystemExit) as ended:
            main(["check", *map(str, arguments)])
        out, err = capsys.readouterr()
        assert ended.value.code == code, out + err
        return " ".join((out + err).split()), rows_in(out)

    return run


def rows_in(out):
    lines = [re.split(r"\s{2,}", line) for line in out.splitlines()]
    heading, *rows = [cells for cells in lines if len(cells) > 2] or [[]]
    return {cells[0]: dict(zip(heading, cells, strict=True)) for cells in rows}


def number(cell):
    return float(cell.split()[0])


def simulator(**more):
    return hil_sim.Simulator(hil_sim.Scenario(4000, train=hil_sim.Train(rate_hz=23, start_s=0), **more))


class Listener:
    def __init__(self):
        self.events = []

    def handle(self, event, now_s):
        self.events.append(event)
        return []

    def tick(self, now_s):
        return []


def test_a_good_rig_passes_during_stimulation_and_no_stimulator_is_written_to(check, tmp_path):
    shared = Listener()
    with hil_sim.SerialDevice(simulator(channels=2), stimulator=shared) as device, closing(Link()) as own:
        (tmp_path / "rig.toml").write_text(
            f"[source]\nserial = '{device.port}'\n[feedback]\nserial = 'same'\n"
            f"[stimulator]\ndevice = 'p24:{own.port}'\ncurrent_ma = 10\nmax_current_ma = 20\n"
        )
        text, rows = check("--config", tmp_path / "rig.toml", "--duration", 2, code=0)
        assert {type(event) for event in shared.events} == {ev.Query}
        assert not own.read(0)
    assert not device.feedback
    assert "No fault was found" in text
    assert list(rows) == ["emg1", "emg2"]
    assert number(rows["emg1"]["Noise"]) == pytest.approx(10, rel=0.15)
    assert number(rows["emg1"]["Rate"]) == pytest.approx(4000, rel=0.01)
    assert number(rows["emg1"]["M wave"]) > 1


def test_hum_and_a_wrong_rate_are_found_without_a_unit(check):
    rig = simulator(background=hil_sim.Background(mains_mv=0.5, mains_hz=60 * 4000 / 4400))
    with hil_sim.SerialDevice(rig, "lines") as device:
        flags = "--protocol", "lines", "--sample-rate", 4400, "--duration", 1.5
        text, rows = check("--serial", device.port, *flags, code=1)
    (row,) = rows.values()
    assert row["Verdict"] == "hum, rate"
    assert float(re.search(r"--sample-rate (\d+)", text)[1]) == pytest.approx(4000, rel=0.01)


def test_an_amplifier_that_goes_away_is_a_fault(check):
    with hil_sim.SerialDevice(simulator(), faults=hil_sim.Faults(unplugged_s=((0.6, np.inf),))) as device:
        text, rows = check("--serial", device.port, "--duration", 1, code=1)
    assert "was lost" in text
    assert rows["emg1"]["Verdict"] == "lost"


@pytest.mark.parametrize(
    ("scenario", "code", "words"),
    [("clipped-wave", 1, "Lower the gain"), ("clipped-artifact", 0, "Only the artifact")],
)
def test_in_a_recording_a_clipped_wave_is_a_fault_and_a_clipped_artifact_is_not(
    check, tmp_path, scenario, code, words
):
    save(hil_sim.scenario(scenario, 1), 3, tmp_path / "a.npz")
    assert words in check(tmp_path / "a.npz", code=code)[0]


def test_only_the_chosen_part_of_a_recording_is_checked(check, tmp_path):
    values = np.random.default_rng(0).normal(0, 10, (8000, 2))
    values[4000:, 1] *= 10
    np.save(tmp_path / "a.npy", values)
    flags = tmp_path / "a.npy", "--sample-rate", 2000, "--unit", "uV", "--duration", 2
    check(*flags, code=0)
    assert [row["Verdict"] for row in check(*flags, "--start", 2, code=1)[1].values()] == ["ok", "noise"]
    assert "unit is unknown" in check(*flags[:3], code=0)[0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((), "give one source"),
        (("a.csv", "--serial", "x"), "--serial does not go with a recording"),
        (("a.csv", "--duration", "nan"), "give 1 to 60 s"),
        (("--serial", "x", "--start", 1), "--start needs a recording"),
    ],
)
def test_wrong_usage_is_refused(check, arguments, words):
    assert words in check(*arguments, code=2)[0]
