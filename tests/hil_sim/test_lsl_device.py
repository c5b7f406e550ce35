import json
import uuid

import numpy as np
import pytest

from hil_sim import Faults, LslDevice, Scenario, Simulator, Train, simulate
from tests.hil_sim.hosts import connect, pull

RIG = Scenario(2000, channels=2, train=Train(start_s=0.05))
TRUTH = simulate(RIG, 1)


def device(**options):
    return LslDevice(Simulator(RIG), f"sim-{uuid.uuid4().hex}", **options)


def test_samples_metadata_and_late_markers_all_arrive():
    faults = Faults(clock_error=0.005)
    with device(speed=10, duration_s=1, marker_delay_ms=5, marker_jitter_ms=3, faults=faults) as outlet:
        markers, inlet = connect(outlet.marker_name), connect(outlet.name)
        values, stamps_s = pull(inlet, lambda got: len(got) >= 2000)
        texts, marks_s = pull(markers, lambda got: len(got) >= len(TRUTH.pulses))
        info = inlet.info()
        assert (info.type(), info.nominal_srate()) == ("EMG", 2000)
        assert (info.get_channel_labels(), info.get_channel_units()) == (["emg1", "emg2"], ["millivolts"] * 2)
        del markers, inlet
    np.testing.assert_array_equal(values, TRUTH.emg_mv)
    np.testing.assert_allclose(np.diff(stamps_s), 1 / 2010, rtol=1e-4)
    late_ms = 1e3 * (marks_s - stamps_s[[pulse.sample for pulse in TRUTH.pulses]])
    assert 5 <= late_ms.min() < late_ms.max() - 1 <= 7
    assert json.loads(texts[0][0]) == {"current_ma": 30, "width_us": 300}


def test_an_outlet_that_dies_returns_and_its_stamps_show_the_loss():
    with device(markers=False, faults=Faults(unplugged_s=((0.3, 0.5),))) as outlet:
        inlet = connect(outlet.name)
        values, stamps_s = pull(inlet, lambda got: got and got[-1] > got[0] + 0.5)
        del inlet
    samples = np.rint((stamps_s - stamps_s[0]) * 2000).astype(int)
    assert np.diff(samples).max() > 400
    np.testing.assert_array_equal(values, Simulator(RIG).step(samples[-1] + 1).emg_mv[samples])


def test_a_stream_needs_a_name():
    with pytest.raises(ValueError, match="needs a name"):
        LslDevice(Simulator(), " ")
