"""The simulation that the layout network learns from, and the weights that come of it."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rtemg.engine.layout import design, network, view
from training.responses import NONE, draw_examples


@pytest.fixture(scope="module")
def examples():
    return draw_examples(600, 5)


def test_a_seed_gives_the_same_examples():
    first, second, other = (draw_examples(20, seed).signal for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, second)
    assert not np.array_equal(first, other, equal_nan=True)


def test_the_examples_hold_each_kind_of_response_and_sound_labels(examples):
    m_from, m_to, h_from, h_to = examples.landmarks.T
    has_wave, has_reflex = m_from != NONE, h_from != NONE
    kinds = has_wave & has_reflex, has_wave & ~has_reflex, ~has_wave & has_reflex, ~has_wave & ~has_reflex
    assert min(kind.sum() for kind in (*kinds, examples.cut_off)) >= 5
    assert (m_from >= view.ONSET).all()
    assert (m_to <= h_from)[has_wave].all()
    assert (h_from <= h_to).all()
    assert np.isfinite(view.inputs(examples.signal)).all()


def test_the_weights_are_small_hold_no_pickle_and_fit_the_design():
    assert network.WEIGHTS.stat().st_size < 300_000
    with np.load(network.WEIGHTS, allow_pickle=False) as stored:
        for name, (inputs, outputs, taps, _) in design.LAYERS.items():
            assert stored[name].shape == (outputs, taps * inputs)


def test_the_weights_know_todays_simulation(examples):
    """This fails if the generator or the view has changed, and the network has not been trained again."""
    points, verdicts = map(np.array, zip(*map(network.forward, view.inputs(examples.signal)), strict=True))
    has_wave = ~examples.faint
    assert np.mean((verdicts[:, design.HAS_M] > 0)[has_wave]) > 0.9
    assert np.mean((verdicts[:, design.HAS_M] < 0)[examples.landmarks[:, 0] == NONE]) > 0.75
    late = points[..., design.M_FROM].argmax(axis=1) - examples.landmarks[:, 0]
    assert np.median(np.abs(late[has_wave])) * view.STEP_MS <= 0.5


def test_the_engine_runs_the_network_that_was_trained(examples):
    torch = pytest.importorskip("torch", reason="training needs the train extra")
    from training.network import forward

    inputs = view.inputs(examples.signal[:5])
    with np.load(network.WEIGHTS) as stored:
        trained = forward(
            {name: torch.tensor(stored[name]).float() for name in stored}, torch.from_numpy(inputs)
        )
    for ours, theirs in zip(zip(*map(network.forward, inputs), strict=True), trained, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_training_is_one_seeded_command(tmp_path):
    pytest.importorskip("torch", reason="training needs the train extra")
    for name in "ab":
        command = [
            sys.executable,
            "-m",
            "training",
            "--examples",
            "200",
            "--steps",
            "3",
            "--out",
            tmp_path / f"{name}.npz",
        ]
        subprocess.run(command, cwd=Path(__file__).parents[1], check=True, capture_output=True)
    with np.load(tmp_path / "a.npz") as first, np.load(tmp_path / "b.npz") as second:
        assert all(np.array_equal(first[name], second[name]) for name in first)
