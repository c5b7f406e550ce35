"""Reads a source as a session would, without the engine."""

import time
import uuid
from contextlib import closing, contextmanager
from types import SimpleNamespace

import numpy as np

PATIENCE_S = 60


def unique_name():
    return f"test-{uuid.uuid4().hex[:12]}"


def ramp(samples, channels=1):
    """Every value is its own sample number, so any slip in time shows."""
    return np.arange(samples, dtype=float)[:, None] + np.arange(channels) / 4


@contextmanager
def opened(source):
    source.notes = []
    source.on_note = source.notes.append
    with closing(source):
        source.open()
        yield source


def take(source, samples=None, until=None):
    """Read until that many samples have come, or `until()` is true."""
    chunks, count, deadline = [], 0, time.monotonic() + PATIENCE_S
    while not (until() if until else count >= samples):
        assert time.monotonic() < deadline, f"only {count} samples came; {source.link}"
        if (chunk := source.read()) is not None:
            chunks.append(chunk)
            count += len(chunk.emg_mv)
    emg_mv = np.concatenate([np.empty((0, len(source.info.labels)))] + [chunk.emg_mv for chunk in chunks])
    stimuli = [stimulus for chunk in chunks for stimulus in chunk.stimuli]
    return SimpleNamespace(emg_mv=emg_mv, lost=np.isnan(emg_mv).all(axis=1), stimuli=stimuli, chunks=chunks)
