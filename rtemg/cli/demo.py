"""`rtemg demo`"""

import dataclasses
import itertools
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtemg.cli import first_start
from rtemg.cli import options as o
from rtemg.core.errors import InputError, RunError

if TYPE_CHECKING:
    from rtemg.core.stream import Note
    from rtemg.session import Stimulator

# The plot keeps the whole signal in memory.
MAX_DURATION_S = 600.0
# Long enough to show fatigue, a policy's answer to it, and to look around the monitor.
PLAIN_S, CLOSED_LOOP_S, LONG_S = 5.0, 9.0, 15.0
# Each muscle's burst, and the turn that it takes with its pause before the next muscle's.
BURST_S, TURN_S = 0.4, 0.5
MAX_MUSCLES = 4


def demo(
    duration: Annotated[
        float | None,
        typer.Option(
            metavar="S",
            help="Seconds of signal. By default 5, 9 in a closed loop, 15 with --gui or --muscles.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Folder for the results. By default a new rtemg-demo.")
    ] = None,
    closed_loop: Annotated[
        bool, typer.Option("--closed-loop", help="Let a policy drive an emulated stimulator.")
    ] = False,
    policy: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="For the closed loop: hold (default), rest or constant."),
    ] = None,
    muscles: Annotated[
        int, typer.Option(metavar="N", help="For the closed loop: 2 to 4 muscles take turns in bursts.")
    ] = 1,
    gui: o.Gui = False,
    overwrite: o.Overwrite = False,
) -> None:
    """Watch a simulated muscle tire, through a real port. Needs no hardware."""
    if not 1 <= muscles <= MAX_MUSCLES:
        raise InputError(f"--muscles is {muscles}; give 1 to {MAX_MUSCLES}")
    closed_loop, out = closed_loop or policy is not None or muscles > 1, out or _new_folder()
    if duration is None:
        duration = LONG_S if gui or muscles > 1 else CLOSED_LOOP_S if closed_loop else PLAIN_S
    if not 0 < duration <= MAX_DURATION_S:
        raise InputError(f"--duration is {duration:g}; give above 0 and up to {MAX_DURATION_S:g} s")
    # -P: a script in the user's folder must not pass for a module of ours.
    command = [sys.executable, "-P", "-m", "rtemg.cli.demo_rig", str(muscles * closed_loop)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as rig:
        # These load while the simulator starts.
        from rtemg.cli.wiring import run_in_terminal
        from rtemg.session import Session
        from rtemg.session.folder import RUN_FILES
        from rtemg.sources import SerialSource
        from rtemg.store.writing import refuse_existing
        from rtemg.view.demo import DemoPlot
        from rtemg.view.status import Status

        refuse_existing(out, (*RUN_FILES, "demo.png"), overwrite)
        plot, status = DemoPlot(duration), Status(duration)

        def on_note(note: "Note") -> None:
            status.note(note)
            if note.kind == "command":
                output = note.values.get("output")
                for muscle in [output - 1] if isinstance(output, int) else range(muscles):
                    plot.command(note, muscle)

        assert rig.stdout is not None
        ports = json.loads(rig.stdout.readline() or "null")
        if ports is None:
            raise RunError("the simulator did not start")
        session = Session(
            SerialSource(ports["emg"], reconnect_s=0),
            out,
            duration_s=duration,
            on_note=on_note,
            outputs=[plot.start, status.sink],
            stimulator=_stimulator(ports["stimulator"], policy or "hold", muscles) if closed_loop else None,
            gui=gui,
            overwrite=overwrite,
        )
        one = "A simulated muscle is stimulated at 30 Hz, and tires."
        several = f"{muscles} simulated muscles are stimulated in turn, and tire."
        print(several if muscles > 1 else one, file=sys.stderr)
        with first_start.shortened():
            run_in_terminal(session, status, out)
        truths = json.loads(rig.communicate()[0] or "[[]]")
    # The simulator went on while the results were written.
    truths = [[pulse for pulse in truth if pulse[0] <= session.summary["duration_s"]] for truth in truths]
    plot.save(out / "demo.png", *truths)
    for muscle, truth in enumerate(truths):
        if math.isfinite(error := plot.fatigue_error(truth, muscle)):
            name, last = f"emg{muscle + 1}: " * (muscles > 1), truth[-1][1]
            print(f"{name}True fatigue ended at {last:.2f}; the mean error over the run was {error:.3f}.")
    print(f"Raw against clean, and fatigue against the truth: {out / 'demo.png'}")


def _new_folder() -> Path:
    if not os.access(".", os.W_OK):
        return Path(tempfile.mkdtemp(prefix="rtemg-demo-"))
    names = itertools.chain(["rtemg-demo"], (f"rtemg-demo-{number}" for number in itertools.count(2)))
    return Path(next(name for name in names if not os.path.lexists(name)))


def _stimulator(port: str, policy: str, muscles: int) -> "Stimulator":
    from rtemg import control
    from rtemg.session import Stimulator

    policies: dict[str, Callable[[], control.Policy]] = {
        "hold": control.Hold,
        "rest": lambda: control.Rest(pause_at=0.12, resume_at=0.08, rest_s=2),
        "constant": control.Constant,
    }
    if policy not in policies:
        raise InputError(f"the policy is {policy!r}; choose from {', '.join(policies)}")
    trains = [control.Stimulation(30, channel=index + 1, emg_channel=index) for index in range(muscles)]
    if muscles > 1:
        trains = [
            dataclasses.replace(train, on_s=BURST_S, off_s=muscles * TURN_S - BURST_S, phase_s=index * TURN_S)
            for index, train in enumerate(trains)
        ]
    # Quick enough to show within seconds. Nobody is attached, so a busy computer may be a little late.
    limits = control.Limits(60, max_rise_ma_s=60 if muscles == 1 else 300, stale_s=0.5)
    return Stimulator("p24", port, trains, limits, [policies[policy]() for _ in trains], arm=True)
