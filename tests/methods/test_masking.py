import numpy as np
import pytest

from rtemg import InputError
from rtemg.core.config import WAVELETS
from rtemg.methods import cwt, fixed_window, learn_wavelet, rank_wavelets, wavelet_mask
from tests.methods.signals import bursts, error, train


def test_scale_threshold_and_mask_are_those_of_equations_1_to_4():
    emg, wanted, artifact, _ = train(artifact_ms=3.8)
    clean, mask, scale, threshold = wavelet_mask(emg, 10_000)
    assert scale == 38
    wave_maximum = np.abs(cwt(wanted, [38])).max() / 1.06  # The largest of the waves is 6 % above their mean.
    assert threshold == pytest.approx((4 * np.sqrt(38) + wave_maximum) / 2, rel=0.02)
    assert not mask[artifact != 0].any()
    np.testing.assert_array_equal(clean, emg * mask)
    uneroded = wavelet_mask(emg, 10_000, erosion_ms=0).mask
    np.testing.assert_array_equal(uneroded, np.abs(cwt(emg, [38])[0]) < threshold)


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"shape": "monophasic", "artifact_ms": 2},
        {"shape": "dual"},
        {"artifact_ms": 6},
        {"size": 1, "wave_ms": 1},
        {"size": -4},
    ],
    ids=str,
)
@pytest.mark.parametrize("rate_hz", [2_000, 10_000, 30_000])
def test_the_papers_kinds_of_artifact_go_with_an_error_under_3_percent(case, rate_hz):
    emg, wanted, _, _ = train(rate_hz, **case)
    assert error(wavelet_mask(emg, rate_hz).clean, wanted) < 0.03


@pytest.mark.parametrize("wavelet", WAVELETS)
def test_every_wavelet_clears_a_large_artifact(wavelet):
    emg, _, artifact, _ = train(size=10, artifact_ms=2, duration_s=0.5)
    mask = wavelet_mask(emg, 10_000, wavelet=wavelet).mask
    assert not mask[artifact != 0].any()
    assert mask.mean() > 0.6


def test_a_short_pulse_makes_the_published_rule_cut_the_wave_but_not_the_learnt_wavelet():
    emg, wanted, _, _ = train(artifact_ms=0.6, size=1)
    assert error(wavelet_mask(emg, 10_000).clean, wanted) > 0.9
    assert error(wavelet_mask(emg, 10_000, wavelet="learnt").clean, wanted) < 0.02
    learnt, haar = rank_wavelets(emg, 10_000, wavelets=["haar", "learnt"])
    assert (learnt.wavelet, haar.wavelet) == ("learnt", "haar")
    assert haar.distance < 0 < learnt.distance


def test_the_learnt_wavelet_is_the_artifact_at_unit_energy():
    emg, _, artifact, _ = train(shape="dual")
    wavelet = learn_wavelet(emg, 10_000)
    assert (wavelet.sum(), wavelet @ wavelet) == pytest.approx((0, 1))
    assert cwt(artifact, [len(wavelet)], wavelet).max() == pytest.approx(
        artifact.max() * np.sqrt(40), rel=0.001
    )


def test_haar_ranks_first_on_its_own_shape_and_twins_score_alike():
    emg, wanted, _, onsets = train()
    ranking = rank_wavelets(emg, 10_000)
    by_name = {score.wavelet: score for score in ranking}
    assert set(by_name) == set(WAVELETS)
    assert ranking[0][:2] == ("haar", 40)
    waves = [part.max() for part in np.split(np.abs(cwt(wanted, [40])[0]), onsets)[1:]]
    assert ranking[0].distance == pytest.approx(4 * np.sqrt(40) - np.mean(waves), rel=0.01)
    assert [s.relative_distance for s in ranking] == pytest.approx(
        [s.distance / ranking[0].distance for s in ranking]
    )
    assert by_name["db2"][1:] == pytest.approx(by_name["sym2"][1:])
    assert by_name["db3"][1:] == pytest.approx(by_name["sym3"][1:])


def test_the_overlap_rises_as_the_two_groups_meet():
    apart, close = (
        rank_wavelets(train(size=size, wave_ms=1).emg, 10_000, wavelets="haar")[0] for size in (4, 0.75)
    )
    assert apart.overlap < 1e-6
    assert 0.01 < close.overlap < 1


def test_without_artifacts_nothing_is_cut_and_nothing_can_be_ranked_or_learnt():
    emg = bursts(np.random.default_rng(0), 2_000, [(1, 1.5)], 3) + np.random.default_rng(1).normal(
        0, 0.01, 6_000
    )
    emg[1_900:2_100] *= np.abs(np.linspace(-1, 1, 200))  # No muscle starts or stops within one sample.
    emg[2_900:3_100] *= np.abs(np.linspace(-1, 1, 200))
    np.testing.assert_array_equal(wavelet_mask(emg, 2_000).clean, emg)
    for method in (rank_wavelets, learn_wavelet):
        with pytest.raises(InputError, match="stimulus artifacts"):
            method(emg, 2_000)


def test_each_channel_has_its_own_scale():
    emg = np.column_stack([train(artifact_ms=2).emg, train(artifact_ms=5).emg, np.zeros(10_000)])
    found = wavelet_mask(emg, 10_000)
    np.testing.assert_array_equal(found.scale, [20, 50, np.nan])
    assert found.mask[:, 2].all()


def test_a_fixed_window_works_only_if_it_outlasts_the_artifact():
    emg, wanted, artifact, onsets = train()
    assert error(fixed_window(emg, 10_000, onsets), wanted) > 1
    bridged = fixed_window(emg + 5, 10_000, onsets, window_ms=(0, 4))
    assert error(bridged, wanted) < 0.02
    np.testing.assert_array_equal(fixed_window(emg + 5, 10_000, artifact != 0, window_ms=(0, 4)), bridged)
    zeroed = fixed_window(emg, 10_000, onsets, window_ms=(0, 4), fill="zero")
    np.testing.assert_array_equal(zeroed, emg * (artifact == 0))


@pytest.mark.parametrize("onsets", [[0.05, 0.1], [-1], [10_000], [[1, 2]], [True, False]])
def test_onsets_that_are_not_samples_of_the_record_are_refused(onsets):
    with pytest.raises(InputError, match="onsets"):
        fixed_window(train().emg, 10_000, onsets)
