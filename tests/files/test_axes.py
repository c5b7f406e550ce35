"""Which axis has the sweeps: from names, sizes and the response, or from the user."""

from itertools import permutations

import numpy as np
import pytest

from rtemg import InputError
from rtemg.cli import main
from tests.files.samples import RATE_HZ, evoked
from tests.files.test_layouts import (
    CUBE,
    DOSES,
    MUSCLES,
    TIME_MS,
    assert_holds,
    columns,
    opened,
    responses,
    saved,
)

NAMES = ("sweeps", "samples", "channels")
CUBES = {
    "a recruitment curve": CUBE,
    "doses in random order": responses(np.random.default_rng(0).permutation(DOSES), 3),
    "one dose": responses([20] * 10),
    "fewer sweeps than channels": responses([20] * 3, 4),
    "as many sweeps as channels": responses([20] * 4, 4),
    "more sweeps than samples": responses(np.linspace(8, 30, 150)),
}


def archive(folder, array, **variables):
    np.savez(folder / "a.npz", data=array, fs=RATE_HZ, **variables)
    return folder / "a.npz"


@pytest.mark.parametrize("kind", CUBES)
def test_every_order_of_axes_gives_the_same_sweeps(tmp_path, kind):
    for order in permutations(range(3)):
        recording = opened(archive(tmp_path, CUBES[kind].transpose(order)))
        assert_holds(recording, CUBES[kind])
        assert ",".join(NAMES[axis] for axis in order) in " ".join(recording.notes)


@pytest.mark.parametrize("kind", ["a recruitment curve", "one dose", "more sweeps than samples"])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_matrix_in_which_one_response_repeats_is_sweeps(tmp_path, kind, turn):
    cube = CUBES[kind][..., :1]
    assert_holds(opened(archive(tmp_path, turn(cube[..., 0]))), cube)


@pytest.mark.parametrize(
    "make",
    [lambda seed: evoked(400, range(20, 340, 60), seed=seed), lambda seed: evoked(400, (), seed=seed)],
    ids=["a train", "noise"],
)
def test_a_short_matrix_without_one_response_is_channels_and_says_how_to_change_that(tmp_path, make):
    recording = opened(archive(tmp_path, np.column_stack([make(seed) for seed in range(12)])))
    assert (recording.sweeps, len(recording.info.labels)) == (0, 12)
    assert "give --sweep-onset" in recording.notes[0]


@pytest.mark.parametrize(
    "stated",
    [{"labels": list("abcdefghijkl")}, {"intensity": [5, 9]}, {"n_trials": 2}, {"dimord": "chan_time_rpt"}],
    ids=str,
)
def test_what_the_file_states_outranks_the_look_of_the_array(tmp_path, stated):
    assert opened(archive(tmp_path, CUBE, **stated)).sweeps == 2


def test_an_array_that_could_be_either_names_the_choice(tmp_path):
    path = archive(tmp_path, np.random.default_rng(0).normal(size=(4, 5, 200)))
    choice = "channels,sweeps,samples for 5 sweeps of 4 channels, or --axes sweeps,channels,samples for 4 "
    with pytest.raises(InputError, match=choice):
        opened(path)
    assert opened(path, axes="channels,sweeps,samples").sweeps == 5


def test_the_users_axes_replace_the_inferred_ones(tmp_path):
    assert_holds(opened(archive(tmp_path, CUBE), axes="channels,samples,sweeps"), CUBE.T)
    repeats = archive(tmp_path, CUBE[..., 0].reshape(4, 3, -1), intensity=[1, 2, 3, 4])
    assert_holds(opened(repeats, axes="sweeps,sweeps,samples"), CUBE[..., :1], np.repeat([1, 2, 3, 4], 3))
    matrix = archive(tmp_path, CUBE[..., 0])
    np.testing.assert_array_equal(opened(matrix, axes="channels,samples").emg_mv, CUBE[..., 0].T)
    assert opened(matrix, axes="samples,sweeps").sweeps == 140


def test_channels_with_the_time_of_a_stimulus_are_a_single_sweep(tmp_path):
    path = saved(tmp_path, columns(["t (ms)", *MUSCLES], cube=CUBE[-1:]))
    assert_holds(opened(path, axes="samples,channels", sweep_onset_ms=10, dose=20), CUBE[-1:], 20, MUSCLES)


def test_nameless_columns_that_alternate_say_how_to_part_them(tmp_path):
    path = saved(tmp_path, columns([0, *DOSES.repeat(2)], time_ms=TIME_MS))
    assert "give --axes samples,sweeps,channels=2" in " ".join(opened(path).notes)
    assert_holds(opened(path, axes="samples,sweeps,channels=2"), CUBE, DOSES)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ("rows,columns", "such as channels,samples,sweeps"),
        ("samples,sweeps", "name 3 axes"),
        (3, "the axes are 3"),
    ],
)
def test_axes_that_do_not_fit_are_refused(tmp_path, axes, message):
    with pytest.raises(InputError, match=message):
        opened(archive(tmp_path, CUBE), axes=axes)


def test_info_says_what_was_chosen_and_takes_the_flag(tmp_path, capsys):
    path = str(archive(tmp_path, CUBE.T, time_ms=TIME_MS))

    def info(*flags):
        with pytest.raises(SystemExit, match="0"):
            main(["info", path, *flags])
        return " ".join(capsys.readouterr().out.split())

    said = info("--dose", "20mA")
    assert "Sweeps 12 of 140 samples, 70 ms Axes channels,samples,sweeps, from the sizes" in said
    assert "Stimulus 10 ms into each sweep Doses 20 mA" in said
    assert "Sweeps 2 of 140" in info("--axes", "sweeps,samples,channels")
