import numpy as np
import pytest

from rtemg.sources.stamps import GapFinder

RATE_HZ = 10_000


def losses(pushes, **options):
    """{first sample after the loss: samples lost}, from (sample numbers, stamps) of each push."""
    finder = GapFinder(RATE_HZ, 0.05, **options)
    runs = [run for numbers, stamps in pushes for run in finder.feed(numbers[:, None], stamps)]
    runs += finder.settle()
    passed = np.concatenate([run.values[:, 0] for run in runs])
    assert np.array_equal(passed, np.concatenate([numbers for numbers, _ in pushes]))
    return {int(run.values[0, 0]): run.lost for run in runs if run.lost}


def counted(size, missing=(), clock=1.0):
    numbers = np.setdiff1d(np.arange(40_000), missing)
    return [
        (part, 5e4 + part / RATE_HZ / clock) for part in np.split(numbers, range(size, len(numbers), size))
    ]


def stamped_when_pushed(size, seed, missing=(0, 0), stall_s=(0, 0), speed=1.0, clock=1.0):
    rng, pushes, now_s = np.random.default_rng(seed), [], 0.0
    for numbers in np.arange(60_000).reshape(-1, size):
        due_s = numbers[-1] / RATE_HZ / speed / clock + rng.exponential(0.001)
        now_s = max(now_s + 2e-5, stall_s[1] if stall_s[0] <= due_s < stall_s[1] else due_s)
        if not missing[0] <= numbers[0] < missing[1]:
            pushes.append((numbers, 5e4 + now_s + (numbers - numbers[-1]) / RATE_HZ))
    return pushes


@pytest.mark.parametrize("size", [1, 10, 777, 40_000])
@pytest.mark.parametrize("clock", [1.0, 1.005, 0.995])
def test_even_stamps_show_the_loss_of_one_sample_wherever_it_falls(size, clock):
    missing = [300, *range(5_000, 5_040), 20_000, *range(30_000, 30_003)]
    assert losses(counted(size, missing, clock)) == {301: 1, 5_040: 40, 20_001: 1, 30_003: 3}


def test_a_loss_among_even_stamps_holds_nothing_back():
    finder = GapFinder(RATE_HZ, 0.05)
    for numbers, stamps in counted(10, range(20_000, 20_100)):
        assert sum(len(run.values) for run in finder.feed(numbers[:, None], stamps)) == len(numbers)


@pytest.mark.parametrize("size", [10, 100, 2_000])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "sender",
    [{}, {"stall_s": (2, 2.7)}, {"clock": 0.995}, {"speed": 8, "stall_s": (0.3, 0.5)}, {"speed": 1e3}],
)
def test_jitter_late_bursts_and_a_hurried_sender_are_no_loss(size, seed, sender):
    assert losses(stamped_when_pushed(size, seed, **sender)) == {}


@pytest.mark.parametrize("size", [10, 100, 1_000])
@pytest.mark.parametrize("may_be_even", [True, False])
def test_a_loss_shows_through_jitter_and_after_a_stall(size, may_be_even):
    pushes = stamped_when_pushed(size, 0, missing=(40_000, 41_000), stall_s=(1, 1.6))
    assert losses(pushes, may_be_even=may_be_even) == {41_000: pytest.approx(1_000, abs=60)}


def test_the_time_of_a_late_push_is_that_of_its_samples():
    finder = GapFinder(RATE_HZ, 0.05)
    runs = [
        run
        for numbers, stamps in stamped_when_pushed(10, 0, stall_s=(3, 3.03))
        for run in finder.feed(numbers[:, None], stamps)
    ]
    late_s = [run.stamp_s - 5e4 - run.values[-1, 0] / RATE_HZ for run in runs[100:]]
    assert max(np.abs(late_s)) < 0.002
