"""`rtemg replay`: a recording as a serial device or an LSL stream."""

import sys
from typing import Annotated

import typer

from rtemg.cli import playing
from rtemg.cli.info import Channels, File, SampleRate, Trigger, Unit


def replay(
    file: File,
    serial: playing.Serial = False,
    lsl: playing.Lsl = None,
    duration: Annotated[float | None, typer.Option(metavar="S", help="Play only this much.")] = None,
    channels: Channels = None,
    trigger: Trigger = None,
    sample_rate_hz: SampleRate = None,
    unit: Unit = None,
    no_sync: playing.NoSync = False,
    protocol: playing.Protocol = None,
    speed: playing.Speed = None,
    fault: playing.Fault = None,
    marker_delay: playing.MarkerDelay = None,
    marker_jitter: playing.MarkerJitter = None,
) -> None:
    """Play a recording as a serial device or an LSL stream."""
    how = playing.Playing(
        serial, lsl, protocol, speed, fault, marker_delay, marker_jitter, not no_sync, duration
    )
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
