import dataclasses
import io
import json
import os
import select
import subprocess
import sys
import threading
import time
import uuid

import numpy as np
import pytest

from firmware_bridge import native
from rtemg import Flag, RunError
from rtemg.control import CallbackFeedback, JsonFeedback, LslFeedback, SerialFeedback
from rtemg.control.feedback.clock import SampleClock
from tests.control.parts import INFO, pulse, step

# A stimulus 50 ms before the newest sample; the second channel is invalid.
PULSE = pulse(
    7,
    499,
    flags=[0, Flag.CLIPPED | Flag.GAP],
    amplitude_mv=[2.5, np.nan],
    fatigue=0.25,
    train=2,
    fatigue_age_s=[0, 1.5],
    amplitude_loss=[0.25, 0.5],
)


def test_a_late_chunk_does_not_make_its_samples_look_young():
    clock = SampleClock(1000)
    for start, received_s in [(0, 5.0), (10, 5.01), (20, 5.3)]:
        late = step(start)
        clock.advance(late._replace(chunk=late.chunk._replace(received_s=received_s)))
    assert clock.taken_s(29) == pytest.approx(5.02, abs=1e-3)


def test_a_stuck_callback_loses_the_oldest_pulses_and_is_told_their_age():
    got, entered, released = [], threading.Event(), threading.Event()

    def consume(pulse, age_ms):
        got.append((pulse.index, age_ms))
        entered.set()
        released.wait()

    feedback = CallbackFeedback(INFO, consume)
    feedback.publish(step(0, 1000, [PULSE]))
    assert entered.wait(30)
    feedback.publish(step(1000, 10, [pulse(index, 1000) for index in range(8, 1000)]))
    stuck_s = time.monotonic()
    time.sleep(0.1)
    waited_ms = (time.monotonic() - stuck_s) * 1000
    released.set()
    feedback.close()
    assert [index for index, _ in got] == [7, *range(744, 1000)]
    assert feedback.dropped == 993 - len(got)
    assert got[0][1] >= 50
    assert got[1][1] >= waited_ms


def test_a_callback_that_raises_is_reported():
    messages = []
    told = CallbackFeedback(INFO, lambda pulse, age_ms: 1 / 0, messages.append)
    untold = CallbackFeedback(INFO, lambda pulse, age_ms: 1 / 0)
    for feedback in told, untold:
        feedback.publish(step(0, 1000, [PULSE, PULSE]))
    told.close()
    assert len(messages) == 1
    with pytest.raises(RunError, match="ZeroDivisionError"):
        untold.close()


def test_json_lines_are_strict_json_with_validity_and_time():
    file, before_s = io.StringIO(), time.time()
    feedback = JsonFeedback(INFO, file)
    feedback.publish(step(0, 1000, [PULSE]))
    feedback.close()
    record = json.loads(file.getvalue(), parse_constant=pytest.fail)
    assert before_s - 0.06 < record["unix_s"] < time.time() - 0.04
    assert record["age_ms"] >= 50
    expected = {
        "pulse": 7,
        "channel": ["biceps", "triceps"],
        "valid": [True, False],
        "measured": [True, False],
        "train": 2,
        "fatigue_age_s": [0, 1.5],
        "amplitude_loss": [0.25, 0.5],
        "flags": ["", "clipped|gap"],
        "amplitude_mv": [2.5, None],
    }
    assert {name: record[name] for name in expected} == expected


def test_a_program_whose_output_nobody_reads_still_ends():
    program = (
        "from rtemg.control import JsonFeedback\n"
        "from tests.control.parts import INFO, pulse, step\n"
        "feedback = JsonFeedback(INFO)\n"
        "for index in range(5000): feedback.publish(step(10 * index, 10, [pulse(index)]))\n"
        "feedback.close()\n"
        "assert feedback.dropped\n"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as child:
        assert child.wait(60) == 0
        assert json.loads(child.stdout.readline())["format"] == 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals")
def test_serial_frames_arrive_whole_and_are_dropped_when_nobody_reads():
    device, host = os.openpty()
    decoder, frames, messages = native.Decoder(), [], []
    feedback = SerialFeedback(INFO, os.ttyname(host), on_error=messages.append)
    for index in range(3000):
        feedback.publish(step(1000 * index, 1000, [PULSE]))
    while len(frames) < 3000 - feedback.dropped and select.select([device], [], [], 30)[0]:
        frames += decoder.feed(os.read(device, 65536))
    feedback.close()
    os.close(device)
    os.close(host)
    assert len(frames) == 3000 - feedback.dropped < 3000
    assert (len(messages), decoder.dropped_bytes) == (1, 0)
    assert (frames[0].sequence, frames[0].sample) == (7, 499)
    assert frames[0].age_ms >= 50
    good, bad = frames[0].figures
    assert (good.flags, good.amplitude_mv, good.fatigue, bad.flags) == (0, 2.5, 0.25, 10)
    assert (frames[0].train, good.fatigue_age_s, bad.fatigue_age_s) == (2, 0, 1.5)


@pytest.mark.parametrize("source_has_stamps", [True, False])
def test_lsl_outlets_carry_figures_and_clean_emg_with_the_stimulus_time(source_has_stamps):
    import pylsl

    name = f"feedback-{uuid.uuid4().hex}"
    feedback = LslFeedback(INFO, name)
    inlets = [
        pylsl.StreamInlet(pylsl.resolve_byprop("name", f"{name}-{part}", timeout=30)[0], recover=False)
        for part in ("pulses", "clean")
    ]
    pulses, clean = inlets
    labels = pulses.info(30).get_channel_labels()
    assert clean.info(30).get_channel_units() == ["millivolts", "unknown"]
    for inlet in inlets:
        inlet.open_stream(30)
    before_s = pylsl.local_clock()
    feedback.publish(step(0, 1000, [PULSE], value=0.5, stamp_s=123.0 if source_has_stamps else np.nan))
    after_s = pylsl.local_clock()
    row, stimulus_s = pulses.pull_sample(30)
    samples, stamps_s = clean.pull_chunk(30, 1000, as_numpy=True)
    for inlet in inlets:
        inlet.close_stream()
    feedback.close()
    figures = dict(zip(labels, row, strict=True))
    expected = {
        "pulse": 7,
        "valid:biceps": 1,
        "valid:triceps": 0,
        "flags:triceps": 10,
        "amplitude_mv:biceps": 2.5,
        "fatigue_age_s:triceps": 1.5,
        "amplitude_loss:triceps": 0.5,
        "measured:biceps": 1,
        "measured:triceps": 0,
        "train": 2,
    }
    assert labels.index("overlap:triceps") == 49  # where a reader that counts channels has always found it
    assert labels[52:58] == [
        "measured:biceps",
        "measured:triceps",
        "train",
        "output",
        "muscle",
        "h_latency_ms:biceps",
    ]
    assert {label: figures[label] for label in expected} == expected
    assert figures["age_ms"] >= 50
    assert np.array_equal(samples, np.full((1000, 2), 0.5))
    assert stamps_s[499] == pytest.approx(stimulus_s, abs=1e-6)
    low_s, high_s = (123, 123) if source_has_stamps else (before_s, after_s)
    assert low_s - 1e-3 <= stamps_s[-1] <= high_s + 1e-3


def test_other_channels_and_the_predicted_torque_go_out_over_lsl():
    import pylsl

    name, info = (
        f"feedback-{uuid.uuid4().hex}",
        dataclasses.replace(INFO, other_labels=("knee",), other_units=("Nm",)),
    )
    feedback, sent = (
        LslFeedback(info, name),
        step(0, 3, [dataclasses.replace(PULSE, torque=8, torque_error=1)], stamp_s=9),
    )
    pulses, other = (
        pylsl.StreamInlet(pylsl.resolve_byprop("name", f"{name}-{part}", timeout=30)[0], recover=False)
        for part in ("pulses", "other")
    )
    labels = pulses.info(30).get_channel_labels()
    assert (other.info(30).get_channel_labels(), other.info().get_channel_units()) == (["knee"], ["Nm"])
    for inlet in (pulses, other):
        inlet.open_stream(30)
    feedback.publish(sent._replace(chunk=sent.chunk._replace(other=np.array([[1.0], [2], [3]]))))
    figures, (values, stamps_s) = (
        dict(zip(labels, pulses.pull_sample(30)[0], strict=True)),
        other.pull_chunk(30, 3),
    )
    for inlet in (pulses, other):
        inlet.close_stream()
    feedback.close()
    assert (figures["torque"], figures["torque_error"]) == (8, 1)
    assert (values, stamps_s[-1]) == ([[1], [2], [3]], pytest.approx(9))
