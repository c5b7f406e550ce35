"""How the studies score and print."""

import numpy as np

from rtemg.methods.pipeline import run_engine

# The engine has learnt the rig by then; every method is scored on the same part.
SETTLE_S = 2.0


def error(found, wanted, rate_hz):
    """RMS error over the wanted signal's RMS, with each channel's offset free."""
    scored = slice(round(SETTLE_S * rate_hz), -round(0.1 * rate_hz))
    return np.sqrt((found - wanted)[scored].var(axis=0).sum() / wanted[scored].var(axis=0).sum())


def engine(emg_mv, rate_hz, trigger=None):
    """The engine's output with default settings."""
    return run_engine(emg_mv.reshape(len(emg_mv), -1), rate_hz, trigger)


def medians(runs, form=".3f"):
    """The median over the runs of each of their figures, as text."""
    return [format(value, form) for value in np.median(runs, axis=0)]
