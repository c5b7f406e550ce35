"""Several trains at once, trains without an edge, interference, and what the engine says of them."""

import numpy as np
import pytest

import hil_sim
from rtemg import Config, Engine
from rtemg.core.results import Flag
from rtemg.core.stream import Stimulus
from tests.engine.runs import error, flagged, stream, train, wave


def two_muscles(first_ms, second_ms, crosstalk=0.3):
    """Each channel has its own muscle's waves, and a share of the other's artifacts."""
    own = [train(times_ms=times, seed=k) for k, times in enumerate((first_ms, second_ms))]
    spikes = [train(times_ms=times, amplitude_mv=0, noise_mv=0).emg_mv for times in (first_ms, second_ms)]
    count = min(map(len, spikes))
    emg_mv = np.column_stack([own[k].emg_mv[:count] + crosstalk * spikes[1 - k][:count] for k in range(2)])
    return emg_mv, own


TIMES = 300 + 37.3 * np.arange(80)
PAIRS = {
    "interleaved": (TIMES, TIMES + 16),
    "twice the rate": (TIMES, TIMES + 18.65),
    "on the first phase": (TIMES, TIMES + 9.5),
    "own rates": (TIMES, 311 + 46.1 * np.arange(65)),
    "in turns": (TIMES[np.arange(80) % 40 >= 20], TIMES[np.arange(80) % 40 < 18] + 5),
}


@pytest.mark.parametrize("crosstalk", [0, 0.3])
@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize("pair", PAIRS)
def test_each_channel_finds_its_train_and_the_others_pulses_are_no_fault(pair, told, crosstalk):
    emg_mv, own = two_muscles(*PAIRS[pair], crosstalk)
    events = [(at, Stimulus(at, 20)) for muscle in own for at in muscle.onsets if told]
    run = stream(emg_mv, stimuli=events)
    late = (run["sample"] > 17_500) & (run["sample"] < len(emg_mv) - 500)
    for c, muscle in enumerate(own):
        is_own = run["train"] == np.bincount(run["train"][run["valid"][:, c]]).argmax()
        assert np.abs(run["sample"][late & is_own, None] - muscle.onsets).min(axis=1).max() <= 15
        due = ((muscle.onsets > 17_500) & (muscle.onsets < len(emg_mv) - 500)).sum()
        assert run["valid"][late & is_own, c].sum() >= 0.95 * due > 0
        assert flagged(run, Flag.OTHER_MUSCLE)[late & ~is_own, c].all()
        assert np.nanmedian(run["amplitude_mv"][late, c]) == pytest.approx(2, rel=0.05)
        assert np.nanmax(run["fatigue"][:, c]) < 0.03
        assert error(run.clean_mv[17_500:, c], muscle.wanted_mv[17_500 : len(emg_mv)]) < 0.1
    assert not run.engine.warnings


def test_the_user_can_say_which_train_evokes_a_channel():
    emg_mv, _ = two_muscles(*PAIRS["interleaved"])
    found, stated = stream(emg_mv), stream(emg_mv, evoked_by=(1, "auto"))
    assert set(found["train"][found["valid"][:, 0]]) == {0}
    assert flagged(stated, Flag.OTHER_MUSCLE)[stated["train"] == 0, 0].all()
    np.testing.assert_array_equal(stated["valid"][:, 1], found["valid"][:, 1])


def blunt(period_ms, rate_hz=2500, seed=0):
    """A lobe 4 ms wide that rings, on smooth noise."""
    rng, time_ms = np.random.default_rng(seed), np.arange(rate_hz * 30 // 1000) / rate_hz * 1e3
    shape = np.exp(-(((time_ms - 3.5) / 1.3) ** 2)) - 0.3 * np.exp(-(((time_ms - 6.5) / 1.6) ** 2))
    onsets = np.round((500 + period_ms * np.arange(5500 // period_ms)) * rate_hz / 1e3).astype(int)
    emg_mv = np.convolve(rng.normal(0, 0.02, round(6.2 * rate_hz)), np.hanning(7), "same")
    for onset in onsets:
        emg_mv[onset : onset + len(shape)] += 3 * shape
    return emg_mv, onsets


@pytest.mark.parametrize("period_ms", [20, 33.4, 70, 200])
def test_a_train_without_an_edge_is_found_by_repetition_and_has_no_wave(period_ms):
    emg_mv, onsets = blunt(period_ms)
    run, late = stream(emg_mv, 2500), onsets > 2.5 * 2500
    np.testing.assert_allclose(run["sample"][-late.sum() :], onsets[late], atol=6)
    assert not run["valid"].any()
    assert run.clean_mv[onsets[late][0] :].std() < 0.35 * emg_mv[onsets[late][0] :].std()


def spiky_hum(count, rate_hz=10_000):
    since_ms = np.arange(count) / rate_hz % (1 / 59.97) * 1e3
    return np.exp(-since_ms / 2) + np.random.default_rng(5).normal(0, 0.005, count)


@pytest.mark.parametrize("triggered", [False, True])
@pytest.mark.parametrize("period_ms", [37.3, 400])
def test_spiky_hum_on_another_channel_gives_no_pulses_and_is_warned_of(period_ms, triggered):
    signal = train(12 if period_ms > 100 else 60, period_ms=period_ms)
    emg_mv = np.column_stack([signal.emg_mv, spiky_hum(len(signal.emg_mv))])
    run = stream(emg_mv, trigger=signal.trigger() if triggered else None)
    np.testing.assert_allclose(run["sample"][-9:], signal.onsets[-9:], atol=3)
    assert len(run.pulses) <= len(signal.onsets)
    assert run["valid"][-4:, 0].all()
    assert not run["valid"][:, 1].any()
    assert run.clean_mv[10_000:, 1].std() < 0.5 * emg_mv[:, 1].std()
    assert "60 Hz on channel 1" in run.engine.warnings["unmarked_train"]


def test_a_train_that_the_triggers_never_mark_is_removed_and_gives_no_pulses():
    emg_mv, own = two_muscles(*PAIRS["own rates"])
    run = stream(emg_mv, trigger=own[0].trigger()[: len(emg_mv)])
    np.testing.assert_array_equal(run["sample"], own[0].onsets)
    assert error(run.clean_mv[10_000:, 0], own[0].wanted_mv[10_000 : len(emg_mv)]) < 0.15
    assert "22 Hz" in run.engine.warnings["unmarked_train"]


def test_a_wave_that_repeats_without_an_artifact_asks_for_a_trigger():
    signal = train(artifact_mv=0, stretch=2.2, shape=lambda ms, wide: wave(ms, wide, 15), period_ms=70)
    run = stream(signal.emg_mv)
    assert not run.pulses
    assert "Give a trigger" in run.engine.warnings["no_artifact"]


@pytest.mark.parametrize(("size_mv", "remedy"), [(0, "current"), (10, "gain")])
def test_pulses_without_a_valid_wave_say_why(size_mv, remedy):
    engine = Engine(Config())
    engine.process(train(80, amplitude_mv=size_mv).emg_mv.clip(-2.5, 2.5))
    assert remedy in engine.warnings["no_valid_wave"]


def test_a_channel_with_far_less_gain_is_no_crosstalk():
    emg_mv = train(artifact_mv=20).emg_mv
    assert stream(np.column_stack([1e3 * emg_mv, emg_mv]))["valid"][15:].all()


def test_every_stimulus_is_found_where_every_second_spike_has_another_form():
    rig = hil_sim.scenario("muscle-uneven", 7380)  # Its period is 126.5 samples.
    truth = hil_sim.simulate(rig, 4)
    assert len(stream(truth.emg_mv, rig.sample_rate_hz).pulses) >= len(truth.pulses) - 4


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize("apart_ms", [1.5, 3, 5, 7, 8.33, 10, 12, 14, 16.67])
def test_two_outputs_are_right_or_flagged_at_every_spacing(apart_ms, told):
    times_ms = 300 + np.arange(70) * 100 / 3
    emg_mv, own = two_muscles(times_ms, times_ms + apart_ms, crosstalk=0.6)
    run = stream(emg_mv, stimuli=[(at, Stimulus(at)) for muscle in own for at in muscle.onsets if told])
    np.testing.assert_allclose(run["amplitude_mv"][run["measured"]], 2, rtol=0.15)
    assert run["valid"].any()


def test_each_train_has_its_own_dose():
    emg_mv, _ = two_muscles(*PAIRS["interleaved"])
    engine = Engine(Config(channels=2))
    engine.set_dose(20, 300, channel=0)
    engine.set_dose(35, 250, channel=1)
    pulses = engine.process(emg_mv).pulses[30:]
    assert {(pulse.valid.argmax(), pulse.current_ma, pulse.width_us) for pulse in pulses} == {
        (0, 20, 300),
        (1, 35, 250),
    }


@pytest.mark.parametrize("share", [0.02, 0.05, 0.1])
def test_a_neighbours_crosstalk_is_not_this_muscles_wave(share):
    muscle = train()
    neighbour = train(amplitude_mv=2 * share, artifact_mv=1.5, seed=1)
    run = stream(np.column_stack([muscle.emg_mv, neighbour.emg_mv]))
    assert run["valid"][10:, 0].all()
    assert not run["measured"][:, 1].any()


@pytest.mark.parametrize("gain", [0.5, 0.2, 0.05])
def test_a_channel_is_its_muscles_again_after_its_gain_is_turned_down(gain):
    emg_mv, own = two_muscles(*(300 + 37.3 * np.arange(160) + ms for ms in (0, 16)))
    emg_mv[own[0].onsets[60] - 40 :, 0] *= gain
    run = stream(emg_mv)
    late = run["sample"] > own[0].onsets[120]
    assert run["valid"][late, 0].sum() >= 37
    np.testing.assert_allclose(run["amplitude_mv"][late, 0][run["valid"][late, 0]], 2 * gain, rtol=0.08)


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize("apart_ms", [5, 7, 10, 13])
def test_a_doublets_merged_wave_is_not_valid(apart_ms, told):
    singles = 300 + 40 * np.arange(50)
    signal = train(
        times_ms=np.sort([*singles, *singles[20::10] + apart_ms]),
        stretch=1.6,
        shape=lambda ms, wide: wave(ms, wide, 12),
    )
    run = stream(signal.emg_mv, trigger=signal.trigger() if told else None)
    since_ms = (run["sample"][:, None] / 10 - singles[20::10]).round()
    in_doublet = ((since_ms >= 0) & (since_ms <= apart_ms)).any(axis=1)
    assert in_doublet.sum() >= 3
    assert not run["valid"][in_doublet].any()
    assert run["valid"][~in_doublet][10:].mean() > 0.85


@pytest.mark.parametrize("seed", range(4))
def test_distorted_hum_and_a_chargers_glitches_give_no_pulses(seed):
    rng, count = np.random.default_rng(seed), 20_000
    cycle = np.arange(count) / 2048 * 50 % 1
    hum = np.exp(-cycle / 0.12) - np.exp(-(((cycle - 0.58) / 0.1) ** 2))
    hum, glitches = np.convolve(hum, [0.25, 0.5, 0.25], "same"), np.zeros(count)
    places = np.round(np.arange(50, count - 50, 37.9)).astype(int) + rng.integers(-1, 2, 526)
    glitches[places] = rng.normal(0, 0.3, len(places))
    emg_mv = 0.1 * ((hum + glitches)[:, None] + rng.normal(0, 0.04, (count, 4)))
    assert not stream(emg_mv, 2048).pulses
