"""Ten rigs of the sweep whose figures are in docs/policies.md."""

from tests.studies.loop import judge


def test_on_seeded_rigs_the_loop_does_its_job_or_says_why_not():
    outcomes = [judge(seed) for seed in range(30, 40)]
    assert [(seed, outcome) for seed, outcome in enumerate(outcomes, 30) if outcome.verdict == "wrong"] == []
    for kind in ("rest", "hold"):  # a loop that only ever complained would pass the line above
        assert sum(outcome[:2] == (kind, "good") for outcome in outcomes) >= 2
