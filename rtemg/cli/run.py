"""`rtemg run`"""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from rtemg.cli import options as o
from rtemg.cli.source import SourceFlags
from rtemg.core.errors import InputError
from rtemg.store import rig


def _feedback(name: str, metavar: str, text: str) -> Any:
    return o.option(name, metavar, text, "Feedback, for each pulse")


def _stim(name: str, metavar: str, text: str) -> Any:
    return o.option(name, metavar, text, "Stimulator (read docs/safety.md first)")


def run(
    *,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the results and the recording.")],
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Seconds of signal. By default until Ctrl-C.")
    ] = None,
    config: o.RigFile = None,
    reference: o.ReferenceFolder = None,
    gui: o.Gui = False,
    overwrite: o.Overwrite = False,
    amplifier: SourceFlags,
    feedback_json: Annotated[
        bool, _feedback("--feedback-json", "", "A JSON line on standard output.")
    ] = False,
    feedback_lsl: Annotated[
        str | None, _feedback("--feedback-lsl", "NAME", "The outlets NAME-pulses and NAME-clean.")
    ] = None,
    feedback_serial: Annotated[
        str | None, _feedback("--feedback-serial", "PORT|same", "A frame on a port, or on the source's.")
    ] = None,
    feedback_baud: Annotated[int | None, _feedback("--feedback-baud", "N", "Of that port (1000000).")] = None,
    stimulator: Annotated[
        str | None,
        _stim(
            "--stimulator", "KIND:PORT", "rtemg, rehastim2, p24 or rehamove3; rtemg:same shares the EMG's."
        ),
    ] = None,
    stimulator_baud: Annotated[int | None, _stim("--stimulator-baud", "N", "By default its own.")] = None,
    current_ma: Annotated[float | None, _stim("--current-ma", "MA", "The set current.")] = None,
    max_current_ma: Annotated[float | None, _stim("--max-current-ma", "MA", "Never exceeded.")] = None,
    width_us: Annotated[float | None, _stim("--width-us", "US", "Width of each phase (300).")] = None,
    rate_hz: Annotated[float | None, _stim("--rate-hz", "HZ", "Pulses per second (30).")] = None,
    stim_channel: Annotated[int | None, _stim("--stim-channel", "N", "Its output, from 1 (1).")] = None,
    emg_channel: Annotated[
        str | None, _stim("--emg-channel", "NAME", "Label of the EMG on that muscle (the first).")
    ] = None,
    policy: Annotated[
        str | None, _stim("--policy", "NAME", "constant (default), rest, hold or staircase.")
    ] = None,
    arm: Annotated[bool, _stim("--arm", "", "Let current flow. Without it, only Stop is sent.")] = False,
    engine: o.EngineFlags,
) -> None:
    """Process a live serial port, LSL stream or Trigno, record it, and send feedback."""
    from rtemg.cli import wiring
    from rtemg.session import Session
    from rtemg.view.status import Status

    settings = rig.load(config).overridden(
        source=amplifier.settings(),
        engine={"sample_rate_hz": amplifier.sample_rate_hz, **engine.settings()},
        feedback={
            "json": feedback_json or None, "lsl": feedback_lsl, "serial": feedback_serial,
            "baud": feedback_baud,
        },
        stimulator={
            "device": stimulator, "baud": stimulator_baud, "current_ma": current_ma,
            "max_current_ma": max_current_ma, "width_us": width_us, "rate_hz": rate_hz,
            "channel": stim_channel, "emg_channel": emg_channel,
        },
        policy={"name": policy},
        window=engine.windows(),
    )  # fmt: skip
    if policy is not None and "device" not in settings.stimulator:
        raise InputError("--policy needs a stimulator: give --stimulator KIND:PORT")
    source, device = wiring.source_of(settings), wiring.stimulator_of(settings, arm)
    # Lines of JSON in the same terminal would tear a status that redraws itself.
    status = Status(duration, in_place=not (settings.feedback.get("json") and sys.stdout.isatty()))
    session: Session = Session(
        source,
        out,
        duration_s=duration,
        on_note=status.note,
        outputs=[*wiring.outputs_of(settings, source, lambda text: session.warn(text)), status.sink],
        stimulator=device,
        reference=reference,
        windows=settings.windows(),
        gui=gui,
        overwrite=overwrite,
        **settings.engine_settings(),
    )
    if device is not None and not arm:
        print(
            "The stimulator is not armed, so no current will flow. Give --arm to stimulate.", file=sys.stderr
        )
    wiring.run_in_terminal(session, status, out)
