import numpy as np
import pytest

from rtemg.core.stream import Chunk, StreamInfo
from rtemg.sources import Source


class Clocked(Source):
    """A device that says 10 kHz, whose chunks arrive up to 5 ms late by a clock of our making."""

    def __init__(self, true_rate_hz):
        super().__init__()
        self.info, self.notes = StreamInfo("box", 10_000, ("emg",), ("mV",)), []
        self.on_note, self.true_rate_hz, self.rng = self.notes.append, true_rate_hz, np.random.default_rng(0)

    def open(self):
        return self.info

    def close(self):
        pass

    def _poll(self):
        received_s = (self._samples + 100) / self.true_rate_hz + self.rng.uniform(0, 0.005)
        self._deliver(Chunk(np.zeros((100, 1)), received_s=received_s))


@pytest.mark.parametrize(("true_rate_hz", "warnings"), [(10_000, 0), (10_050, 1), (9_950, 1), (5_000, 1)])
def test_the_rate_is_measured_against_the_hosts_clock_and_a_wrong_one_is_told_once(true_rate_hz, warnings):
    source = Clocked(true_rate_hz)
    for _ in range(3_000):
        source.read()
    assert source.link.rate_hz == pytest.approx(true_rate_hz, abs=3)
    assert ["--sample-rate" in note.text for note in source.notes] == [True] * warnings
