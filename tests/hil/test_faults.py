"""Each fault of a link or an amplifier, and what the run makes of it."""

import threading

import numpy as np
import pytest

import hil_sim
import rtemg
from hil_sim import Faults
from rtemg import Flag
from tests.hil.rig import RATE_HZ, Kept, connected, simulator, truth

DURATION_S = 4
TRUTH = truth(DURATION_S)
# The artifact and the simulated M wave are over by then.
RESPONSE = round(0.015 * RATE_HZ)
# How well an onset can be told: half of the frame by which a miscounted loss would move it.
ONSET = 5


def run(transport, faults=None, duration_s=DURATION_S, on_pulse=None, last_pulse=None, **options):
    def end_at_last(pulse, age_ms):
        if pulse.index >= last_pulse:
            session.stop()

    kept, on_pulse = Kept(), end_at_last if last_pulse else on_pulse
    with connected(transport, faults, **options) as (kept.device, source):
        session = rtemg.Session(source, duration_s=duration_s, outputs=[kept], on_pulse=on_pulse)
        kept.summary = session.run()
    kept.link, kept.lost = kept.summary["link"], np.isnan(kept.emg_mv).all(axis=1)
    return kept


def assert_survived(kept, times_are_exact=True):
    """Losses are counted and marked, spoil only the pulses that they touch, and the run goes on."""
    starts = np.count_nonzero(np.diff(kept.lost, prepend=False) & kept.lost)
    assert (kept.link["gaps"], kept.link["lost_samples"]) == (starts, kept.lost.sum())
    if not kept.lost[-RESPONSE:].any():  # the engine counts a little behind its input
        assert (kept.summary["gaps"], kept.summary["gap_samples"]) == (starts, kept.lost.sum())
    valid = [pulse for pulse in kept.pulses if pulse.valid.any()]
    assert not [pulse for pulse in valid if kept.lost[pulse.sample : pulse.sample + RESPONSE].any()]
    assert valid[-1].sample > len(kept.lost) - RATE_HZ / 4
    if times_are_exact:
        assert max(np.abs(TRUTH - pulse.sample).min() for pulse in valid) <= ONSET


@pytest.mark.parametrize("kind", ["flip_bytes", "drop_bytes", "repeat_bytes"])
def test_damaged_bytes_become_gaps_and_never_wrong_samples(kind):
    kept = run("rtemg", Faults(**{kind: 2e-4}))
    assert_survived(kept)
    sent = simulator().step(len(kept.lost)).emg_mv
    np.testing.assert_allclose(kept.emg_mv[~kept.lost], sent[~kept.lost], rtol=1e-6)
    assert 10 < kept.link["gaps"] <= kept.summary["bad_frames"] <= kept.device.byte_faults
    assert any(pulse.flags[0] & Flag.GAP for pulse in kept.pulses)


@pytest.mark.parametrize("protocol", ["spikerbox", "lines"])
def test_broken_frames_of_the_plain_protocols_are_counted_and_marked(protocol):
    kept = run(protocol, Faults(drop_bytes=1e-4))
    assert_survived(kept, times_are_exact=protocol == "spikerbox")
    assert 0 < kept.link["gaps"] <= kept.summary["bad_frames"]


@pytest.mark.parametrize(
    ("transport", "faults", "speed"),
    [
        ("rtemg", Faults(repeat_frames=0.02), np.inf),
        ("rtemg", Faults(counter=2**32 - 20_005), np.inf),
        *(
            (protocol, Faults(boot_text=b"\x00\xfeStartUp!\r\n"), np.inf)
            for protocol in ("rtemg", "lines", "spikerbox")
        ),
        *((transport, Faults(stalled_s=((1, 1.3), (2, 3.2))), 2) for transport in ("rtemg", "lsl")),
    ],
    ids=["repeated frames", "counter wraps", "boot", "boot lines", "boot spikerbox", "bursts", "bursts lsl"],
)
def test_what_loses_no_sample_leaves_no_trace(transport, faults, speed):
    kept = run(transport, faults, speed=speed)
    assert_survived(kept)
    assert (kept.link["gaps"], len(kept.pulses)) == (0, len(TRUTH))


@pytest.mark.parametrize(("transport", "speed"), [("rtemg", np.inf), ("lsl", 2)])
def test_after_a_port_or_outlet_dies_and_returns_times_are_still_exact(transport, speed):
    # Finding an outlet again takes a second or more, so the run ends by its pulses and not by the clock.
    kept = run(transport, Faults(unplugged_s=((1.5, 3),)), 120, speed=speed, last_pulse=60)
    assert_survived(kept, times_are_exact=False)
    after = [pulse.sample for pulse in kept.pulses if pulse.valid.all() and pulse.sample > 3 * RATE_HZ]
    assert np.abs(truth(len(kept.lost) / RATE_HZ)[:, None] - after[-20:]).min(axis=0).max() <= ONSET
    assert (kept.link["gaps"], kept.link["outages"], kept.link["connected"]) == (1, 1, True)
    assert kept.lost[15_000:30_000].all()


def test_a_device_reset_leaves_a_gap_of_the_time_that_it_took():
    kept = run("rtemg", Faults(reset_at_s=(1.2,), reset_s=0.6, boot_text=b"boot\r\n"), 2.8, speed=1)
    assert_survived(kept, times_are_exact=False)
    assert kept.link["gaps"] == 1
    assert kept.lost.sum() / RATE_HZ == pytest.approx(0.6, abs=0.25)


@pytest.mark.parametrize("transport", ["rtemg", "lsl"])
def test_a_clock_half_a_percent_off_loses_nothing_and_moves_no_pulse(transport):
    kept = run(transport, Faults(clock_error=-0.005))
    assert_survived(kept)
    assert (kept.link["gaps"], len(kept.pulses)) == (0, len(TRUTH))


def test_late_and_jittered_markers_are_snapped_to_the_artifact():
    kept = run("lsl", marker_delay_ms=4, marker_jitter_ms=2)
    assert_survived(kept)
    assert len(kept.pulses) == len(TRUTH)
    assert kept.pulses[-2].current_ma == 30


@pytest.mark.parametrize("transport", ["rtemg", "lsl"])
def test_a_nan_or_railed_channel_does_not_spoil_the_others(transport):
    faults = Faults(nan_channels=(0,), railed_channels=(1,), bad_s=(1.5, 3))
    kept = run(transport, faults, signal=simulator(3))
    during = [pulse for pulse in kept.pulses if 1.55 < pulse.time_s < 2.95]
    assert len(during) == np.count_nonzero((TRUTH / RATE_HZ > 1.55) & (TRUTH / RATE_HZ < 2.95))
    assert all(pulse.valid.tolist() == [False, False, True] for pulse in during)
    assert all(pulse.flags[0] & Flag.GAP for pulse in during)
    assert kept.pulses[-2].valid.all()
    assert kept.summary["gaps"] == 0


def test_a_stalled_consumer_misses_pulses_but_delays_and_loses_nothing_else():
    released = threading.Event()
    fast = simulator(train=hil_sim.Train(rate_hz=100), muscle=hil_sim.Muscle(latency_ms=2, duration_ms=5))
    try:
        kept = run("rtemg", on_pulse=lambda pulse, age_ms: released.wait(), signal=fast)
    finally:
        released.set()
    assert (kept.summary["samples"], kept.link["gaps"], len(kept.pulses)) == (DURATION_S * RATE_HZ, 0, 350)
    assert kept.summary["dropped_feedback"] == 349
    assert "feedback messages were dropped" in kept.summary["warnings"][0]
