"""`rtemg demo`"""

import itertools
import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtemg.cli import first_start
from rtemg.cli import options as o
from rtemg.errors import InputError, RunError

if TYPE_CHECKING:
    from rtemg.session import Stimulator
    from rtemg.stream import Note

# The plot keeps the whole signal in memory.
MAX_DURATION_S = 600.0
# Long enough to show fatigue, a policy's answer to it, and to look around the monitor.
PLAIN_S, CLOSED_LOOP_S, GUI_S = 5.0, 8.0, 15.0


def demo(
    duration: Annotated[
        float | None,
        typer.Option(metavar="S", help="Seconds of signal. By default 5, 8 in a closed loop, 15 with --gui."),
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
    gui: o.Gui = False,
    overwrite: o.Overwrite = False,
) -> None:
    """Watch a simulated muscle tire, through a real port. Needs no hardware."""
    closed_loop, out = closed_loop or policy is not None, out or _new_folder()
    if duration is None:
        duration = GUI_S if gui else CLOSED_LOOP_S if closed_loop else PLAIN_S
    if not 0 < duration <= MAX_DURATION_S:
        raise InputError(f"--duration is {duration:g}; give above 0 and up to {MAX_DURATION_S:g} s")
    # -P: a script in the user's folder must not pass for a module of ours.
    command = [sys.executable, "-P", "-m", "rtemg.cli.demo_rig", *["--closed-loop"] * closed_loop]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as rig:
        # These load while the simulator starts.
        from rtemg.cli.wiring import run_in_terminal
        from rtemg.files import refuse_existing
        from rtemg.session import Session
        from rtemg.session.folder import RUN_FILES
        from rtemg.sources import SerialSource
        from rtemg.view.demo import DemoPlot
        from rtemg.view.status import Status

        refuse_existing(out, (*RUN_FILES, "demo.png"), overwrite)
        plot, status = DemoPlot(duration), Status(duration)

        def on_note(note: "Note") -> None:
            status.note(note)
            if note.kind == "command":
                plot.command(note)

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
            stimulator=_stimulator(ports["stimulator"], policy or "hold") if closed_loop else None,
            gui=gui,
            overwrite=overwrite,
        )
        print("A simulated muscle is stimulated at 30 Hz, and tires.", file=sys.stderr)
        with first_start.shortened():
            run_in_terminal(session, status, out)
        truth = json.loads(rig.communicate()[0] or "[]")
    # The simulator went on while the results were written.
    truth = [pulse for pulse in truth if pulse[0] <= session.summary["duration_s"]]
    plot.save(out / "demo.png", truth)
    if math.isfinite(error := plot.fatigue_error(truth)):
        print(f"True fatigue ended at {truth[-1][1]:.2f}; the mean error over the run was {error:.3f}.")
    print(f"Raw against clean, and fatigue against the truth: {out / 'demo.png'}")


def _new_folder() -> Path:
    if not os.access(".", os.W_OK):
        return Path(tempfile.mkdtemp(prefix="rtemg-demo-"))
    names = itertools.chain(["rtemg-demo"], (f"rtemg-demo-{number}" for number in itertools.count(2)))
    return Path(next(name for name in names if not os.path.lexists(name)))


def _stimulator(port: str, policy: str) -> "Stimulator":
    from rtemg import control
    from rtemg.session import Stimulator

    # Quick enough to show within seconds. Nobody is attached, so a busy computer may be a little late.
    limits = control.Limits(60, max_rise_ma_s=60, stale_s=0.5)
    policies: dict[str, control.Policy] = {
        "hold": control.Hold(),
        "rest": control.Rest(pause_at=0.12, resume_at=0.08, rest_s=2),
        "constant": control.Constant(),
    }
    if policy not in policies:
        raise InputError(f"the policy is {policy!r}; choose from {', '.join(policies)}")
    return Stimulator("p24", port, control.Stimulation(30), limits, policies[policy], arm=True)
