"""A short run with all that an export must keep: force, doses, notes, a trigger and gaps."""

import contextlib

import numpy as np
import pytest

from rtemg import Config, Engine, Stimulus
from rtemg.cli import main
from rtemg.core.stream import Chunk, Note, StreamInfo
from rtemg.store.recorder import Recorder
from rtemg.store.results import ResultWriter
from tests.files.samples import RATE_HZ, evoked

INFO = StreamInfo("bench", RATE_HZ, ("soleus", "=tibialis anterior µ"), ("mV", "mV"), ("force",), ("N·m",))
ONSETS = list(range(300, 3500, 200))
CURRENTS_MA = [10.0 + number for number in range(len(ONSETS))]
NOTES = {1000: '"stim" pad\tmoved, ≈2 cm', 3000: "Marker 1"}
# The first is in all channels, and the second in the force alone.
GAP, FORCE_GAP = slice(3600, 3700), slice(3800, 3850)
EMG_MV = np.column_stack([evoked(onsets=ONSETS, seed=seed) for seed in (0, 1)])
FORCE = np.linspace(0, 40, len(EMG_MV))[:, None]
TRIGGER = np.isin(np.arange(len(EMG_MV)), ONSETS)
EMG_MV[GAP] = FORCE[GAP] = FORCE[FORCE_GAP] = np.nan


def live(folder):
    """Write the folder as `rtemg run` does, without waiting for the samples."""
    engine = Engine(config := Config(RATE_HZ, 2))
    writer = ResultWriter(folder, INFO, config)
    with contextlib.closing(Recorder(folder / "recording.xdf", INFO, config, pytest.fail)) as recorder:
        for start in range(0, len(EMG_MV) + 1, 100):
            rows, told = slice(start, start + 100), zip(ONSETS, CURRENTS_MA, strict=True)
            stimuli = tuple(Stimulus(at, current_ma, 300.0) for at, current_ma in told if at == start)
            chunk = Chunk(EMG_MV[rows], TRIGGER[rows], stimuli, other=FORCE[rows])
            step = engine.step(chunk) if len(chunk.emg_mv) else engine.last_step()
            recorder.publish(step)
            writer.publish(step)
        recorder.note(Note("state", "The run has ended.", {}))
        for sample, text in NOTES.items():
            recorder.note(Note("note", text, {"sample": sample}))
    writer.finish(engine, {})
    return folder


def command(*arguments):
    with pytest.raises(SystemExit) as ended:
        main([str(argument) for argument in arguments])
    return ended.value.code
