"""`rtemg replay`: a recording as a serial device, an LSL stream or a Trigno."""

import sys

from rtemg.cli import playing
from rtemg.cli.options import Channels, File, SampleRate, Trigger, Unit


def replay(
    file: File,
    how: playing.Playing,
    channels: Channels = None,
    trigger: Trigger = None,
    sample_rate_hz: SampleRate = None,
    unit: Unit = None,
) -> None:
    """Play a recording as a serial device, an LSL stream or a Trigno."""
    how.check({})

    from hil_sim import Playback
    from rtemg.files import read

    recording = read(file, channels=channels, trigger=trigger, sample_rate_hz=sample_rate_hz, unit=unit)
    info = recording.info
    with playing.checked():
        playback = Playback(
            recording.emg_mv,
            info.sample_rate_hz,
            labels=info.labels,
            units=info.units,
            trigger=recording.trigger,
            stimuli=recording.stimuli,
        )
    for note in recording.notes:
        print(note, file=sys.stderr)
    playing.play(playback, how)
