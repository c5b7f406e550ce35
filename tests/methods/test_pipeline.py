import numpy as np
import pytest

import hil_sim
from rtemg import InputError, methods
from rtemg.analysis import analyze
from rtemg.methods import pipeline
from tests.methods.signals import error


def recorded(tmp_path, name, **columns):
    run = hil_sim.simulate(hil_sim.scenario(name, 2, sample_rate_hz=10_000), 5)
    np.savez(tmp_path / "run.npz", emg_mv=run.emg_mv + 0.5, sample_rate_hz=10_000, **columns)
    return run, tmp_path / "run.npz"


@pytest.mark.parametrize(("method", "name"), [("paper", "saturated"), ("window", "clinical")])
def test_m_waves_and_fatigue_are_measured_after_another_remover(tmp_path, method, name):
    run, path = recorded(tmp_path, name)
    result = analyze(path, method=method)
    assert [pulse.sample for pulse in result.pulses] == pytest.approx(
        [true.sample for true in run.pulses], abs=10
    )
    assert result.blanked[np.abs(run.artifact_mv) > 0.5 * np.abs(run.artifact_mv).max()].all()
    assert error(result.clean_mv[20_000:], run.wanted_mv[20_000:]) < 0.05
    last, true = result.pulses[-3], run.pulses[-3]
    assert last.valid[0]
    assert last.amplitude_mv == pytest.approx(true.amplitude_mv, rel=0.03)
    assert last.stretch[0] == pytest.approx(true.stretch, rel=0.02)


def test_emd_is_followed_by_the_stimuli_that_were_found_before_it(tmp_path):
    run, _ = recorded(tmp_path, "clinical")
    done = pipeline.apply(run.emg_mv, 10_000, "emd", trigger=run.trigger)
    np.testing.assert_allclose(
        done.emg_mv, methods.remove_by_emd(run.emg_mv - np.median(run.emg_mv), 10_000).clean
    )
    assert [found.sample for found in done.stimuli] == pytest.approx(
        [true.sample for true in run.pulses], abs=10
    )
    assert not done.blanked.any()


def test_the_filters_run_in_order_and_leave_a_quarter_of_a_grids_error():
    run = hil_sim.simulate(hil_sim.scenario("grid", 0, channels=16), 6)
    done = pipeline.apply(run.emg_mv, 2_000, pre=("baseline", "ecg", "cca"))
    by_hand = methods.cca_denoise(
        methods.remove_ecg(methods.remove_baseline(run.emg_mv, 2_000), 2_000), 2_000
    )
    np.testing.assert_array_equal(done.emg_mv, by_hand)
    assert error(done.emg_mv, run.wanted_mv) < error(run.emg_mv, run.wanted_mv) / 4


def test_unknown_names_get_the_choices():
    with pytest.raises(InputError, match="engine, paper, window, emd"):
        pipeline.check("magic", ())
    with pytest.raises(InputError, match="baseline, ecg, cca, denoise"):
        pipeline.check("engine", ["baseline", "notch"])
