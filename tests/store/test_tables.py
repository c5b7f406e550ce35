"""pulses.csv and summary.json."""

import csv
import dataclasses
import json

import numpy as np
import pytest

from rtemg import Config, Engine, Flag, InputError, Output, Pulse
from rtemg.core.results import FIGURES
from rtemg.core.stream import Chunk, Step, StreamInfo
from rtemg.store.results import ResultWriter
from tests.files.samples import EMG_MV

INFO = StreamInfo("bench", 2000, ('=cmd|"x",1', "µ\nside"), ("mV", "unknown"))
CONFIG = Config(2000, 2)


def step(clean_mv=EMG_MV[:0], start=0, pulses=1):
    figures = np.column_stack([np.arange(len(FIGURES)) / 8, np.full(len(FIGURES), np.nan)])
    pulse = Pulse(
        0, 500, 0.25, 600, True, 20.0, np.nan, np.array([0, Flag.GAP | Flag.CLIPPED]), EMG_MV, figures
    )
    return Step(start, Chunk(clean_mv), start, Output(clean_mv, clean_mv > 0.9, (pulse,) * pulses))


def with_pulses(samples=(500,), *, train, flags):
    empty = step()
    like = dataclasses.replace(empty.output.pulses[0], train=train, flags=np.array(flags))
    pulses = tuple(dataclasses.replace(like, sample=sample) for sample in samples)
    return empty._replace(output=empty.output._replace(pulses=pulses))


def test_pulses_are_on_disk_at_once_with_a_row_for_each_channel(tmp_path):
    writer = ResultWriter(tmp_path, INFO, CONFIG)
    writer.publish(step())
    first, second = csv.DictReader((tmp_path / "pulses.csv").read_text(encoding="utf-8").splitlines())
    writer.close()
    assert list(first.values())[:5] == ["0", "0.250000", '\'=cmd|"x",1', "1", ""]
    assert [float(first[name]) for name in FIGURES] == [row / 8 for row in range(len(FIGURES))]
    assert (first["unit"], first["sample"], first["current_ma"]) == ("mV", "500", "20")
    assert [second[name] for name in ("channel", "valid", "flags", "stretch", "unit")] == [
        "µ side", "0", "clipped|gap", "nan", "unknown",
    ]  # fmt: skip


def test_the_summary_is_strict_json_and_owns_up_to_unknown_units(tmp_path):
    writer = ResultWriter(tmp_path, INFO, CONFIG)
    writer.publish(step(pulses=3))
    extra = {"bad_frames": np.int64(4), "latency_ms": [np.nan, 1.5], "source": {"protocol": "lines"}}
    summary = writer.finish(Engine(CONFIG), extra)
    assert summary == json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["format_version"], summary["bad_frames"], summary["latency_ms"]) == (1, 4, [None, 1.5])
    assert (summary["source"]["units"], summary["source"]["protocol"]) == (["mV", "unknown"], "lines")
    assert Config(**summary["settings"]) == CONFIG
    first, second = summary["channels"].values()
    assert (first["valid_pulses"], first["fatigue"], second["fatigue"]) == (3, 0.25, None)
    assert {flag: count for flag, count in second["flags"].items() if count} == {"clipped": 3, "gap": 3}
    assert "not in mV" in summary["warnings"][0]


def test_later_columns_follow_the_first_ones(tmp_path):
    writer = ResultWriter(tmp_path, INFO, CONFIG)
    writer.publish(with_pulses(train=1, flags=[Flag.NO_REFERENCE, Flag.OTHER_MUSCLE]))
    writer.close()
    header, first, second = csv.reader((tmp_path / "pulses.csv").read_text(encoding="utf-8").splitlines())
    assert header[24:33] == [
        "overlap", "unit", "sample", "seen", "current_ma", "width_us", "measured", "train", "fatigue_age_s",
    ]  # fmt: skip
    assert (first[3], first[30:33], second[30:33]) == ("0", ["1", "1", "2.5"], ["0", "1", "nan"])


def test_the_loss_of_amplitude_follows_even_the_columns_of_other_channels(tmp_path):
    info = dataclasses.replace(INFO, other_labels=("force",), other_units=("N",))
    writer, loss = ResultWriter(tmp_path, info, CONFIG), FIGURES.index("amplitude_loss") / 8
    writer.publish(step())
    summary = writer.finish(Engine(CONFIG), {})
    pulse, burst = (
        next(csv.DictReader((tmp_path / name).read_text(encoding="utf-8").splitlines()))
        for name in ("pulses.csv", "bursts.csv")
    )
    assert list(pulse)[32:35] == ["fatigue_age_s", "other:force (N)", "h_latency_ms"]
    assert list(burst)[-2:] == ["force (N) peak", "amplitude_loss"]
    assert [float(row["amplitude_loss"]) for row in (pulse, burst)] == [loss, loss]
    assert [channel["amplitude_loss"] for channel in summary["channels"].values()] == [loss, None]


def test_a_pulse_for_another_muscle_is_no_fault_and_each_train_has_its_rate(tmp_path):
    writer, other = ResultWriter(tmp_path, INFO, CONFIG), Flag.OTHER_MUSCLE | Flag.NO_WAVE
    writer.publish(with_pulses([0, 67, 133, 200, 2000, 2067, 2133, 2200], train=0, flags=[other, 0]))
    writer.publish(with_pulses([10, 110, 210], train=1, flags=[Flag.POOR_FIT, other]))
    summary = writer.finish(Engine(CONFIG), {})
    assert [list(train.values()) for train in summary["trains"]] == [[0, 8, pytest.approx(30)], [1, 3, 20]]
    keys = ("train", "pulses", "measured_pulses", "valid_pulses", "mean_latency_ms")
    first, second = summary["channels"].values()
    assert [first[key] for key in keys] == [1, 3, 3, 0, FIGURES.index("latency_ms") / 8]
    assert [second[key] for key in keys] == [0, 8, 8, 8, None]
    assert {flag: count for flag, count in first["flags"].items() if count} == {"poor_fit": 3}
    assert not any(second["flags"].values())


def test_earlier_results_go_only_when_asked_and_then_together(tmp_path):
    (tmp_path / "summary.json").write_text("earlier")
    with pytest.raises(InputError, match=r"summary\.json.*--overwrite"):
        ResultWriter(tmp_path, INFO, CONFIG)
    assert [path.name for path in tmp_path.iterdir()] == ["summary.json"]
    ResultWriter(tmp_path, INFO, CONFIG, overwrite=True).close()
    assert [path.name for path in tmp_path.iterdir()] == ["pulses.csv"]
