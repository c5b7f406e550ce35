"""The streams of recording.xdf, on which its writer and its reader agree."""

import enum

# Raised when a stream or an event changes its meaning. Every earlier version must stay readable.
FORMAT_VERSION = 1


class Stream(enum.IntEnum):
    EMG = 1
    TRIGGER = 2
    EVENTS = 3
    PULSES = 4
    OTHER = 5
    STIMULI = 6
