import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rtemg.view.bins import Envelope, Means


@given(st.lists(st.integers(0, 300), min_size=1, max_size=60), st.integers(1, 60))
def test_each_bin_holds_the_mean_of_its_finite_values_however_they_arrive(intervals, chunk):
    samples = 1_000 + np.cumsum(intervals)
    values = np.where(samples % 7, np.sin(samples), np.nan)
    means = Means(8, ())
    for at in range(0, len(samples), chunk):
        means.add(samples[at : at + chunk], values[at : at + chunk])

    width = next(2**n for n in range(20) if np.ptp(samples) < 8 * 2**n)
    index = (samples - samples[0]) // width
    groups = [index == n for n in np.unique(index)]
    finite = [values[group & np.isfinite(values)] for group in groups]
    expected = (
        [samples[group].mean() for group in groups],
        [group.mean() if len(group) else np.nan for group in finite],
        [len(group) for group in finite],
    )
    np.testing.assert_allclose(means.read(), expected, atol=1e-12)


def test_an_envelope_keeps_a_single_spike_and_shows_a_gap():
    signal = np.zeros((100_000, 1))
    signal[12_345], signal[60_000:80_000] = -9, np.nan
    envelope = Envelope(64, 1)
    for at in range(0, len(signal), 999):
        envelope.add(at, signal[at : at + 999])

    low, centres = envelope.low.values[:, 0], envelope.low.centres
    assert 32 <= len(low) <= 64
    assert np.nanmin(low) == -9
    assert abs(centres[np.nanargmin(low)] - 12_345) <= envelope.low.width / 2
    assert np.nanmax(envelope.high.values) == 0
    assert np.isnan(low[np.abs(centres - 70_000) < 8_000]).all()
