"""`rtemg simulate`: a stimulated muscle as a file, a serial device, an LSL stream or a Trigno."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from rtemg.cli import playing
from rtemg.cli.options import option
from rtemg.core.errors import InputError

FILE_DURATION_S = 10.0
TRIGNO_RATE_HZ = 2000.0
_RIG, _TRAIN = "Rig", "Stimulation"


def simulate(
    *,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write CSV, NPZ, MAT or WAV; 10 s by default.")
    ] = None,
    how: playing.Playing,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
    scenario: Annotated[
        str | None, option("--scenario", "NAME", "A named situation, such as mains or muscles-cycling.", _RIG)
    ] = None,
    seed: Annotated[int, option("--seed", "N", "Picks the wave and the noise. By default 0.", _RIG)] = 0,
    channels: Annotated[int | None, option("--channels", "N", "1 to 128. By default 1.", _RIG)] = None,
    sample_rate: Annotated[
        float | None, option("--sample-rate", "HZ", "By default 10000; 2000 with --trigno.", _RIG)
    ] = None,
    joint: Annotated[
        bool, typer.Option("--joint", help="Add a torque and an angle channel.", rich_help_panel=_RIG)
    ] = False,
    current_ma: Annotated[float | None, option("--current-ma", "MA", "By default 30.", _TRAIN)] = None,
    width_us: Annotated[float | None, option("--width-us", "US", "By default 300.", _TRAIN)] = None,
    rate_hz: Annotated[float | None, option("--rate-hz", "HZ", "By default 30.", _TRAIN)] = None,
    shape: Annotated[str | None, option("--shape", "NAME", "By default biphasic.", _TRAIN)] = None,
    stimulator: Annotated[
        str | None,
        option(
            "--stimulator",
            "KIND",
            "Stimulate only as an emulated rtemg, rehastim2, p24 or rehamove3 is told to. "
            "Its port is printed on the second line.",
            _TRAIN,
        ),
    ] = None,
) -> None:
    """Simulate a stimulated, tiring muscle: as a file, a serial device, an LSL stream or a Trigno."""
    how.check({"--out": out})
    if stimulator and (out or _given(current=current_ma, width=width_us, rate=rate_hz)):
        raise InputError(
            "--stimulator takes its settings from its port: "
            "leave out --out, --current-ma, --width-us and --rate-hz"
        )

    import hil_sim

    if how.trigno and sample_rate is None:
        sample_rate = TRIGNO_RATE_HZ
    with playing.checked():
        rig = hil_sim.Scenario(seed=seed) if scenario is None else hil_sim.scenario(scenario, seed)
        rig = replace(rig, **_given(channels=channels, sample_rate_hz=sample_rate))
        rig = replace(rig, joint=hil_sim.Joint()) if joint else rig
        if pulses := _given(current_ma=current_ma, width_us=width_us, rate_hz=rate_hz, shape=shape):
            rig = replace(rig, train=replace(rig.train or hil_sim.Train(), **pulses))
    if out is None:
        simulator = hil_sim.Simulator(rig)
        if stimulator is not None:
            simulator.stop()
        playing.play(simulator, how, seed, None if stimulator is None else (stimulator, simulator))
        return

    from hil_sim.saving import save

    if out.is_dir() or not out.parent.is_dir():
        raise InputError(f"cannot write {out}: give a file in a folder that exists")
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists; give --overwrite to replace it")
    duration_s = FILE_DURATION_S if how.duration_s is None else how.duration_s
    with playing.checked():
        count = save(rig, duration_s, out, trigger=how.sync)
    signal = f"{rig.channels} channel(s) at {rig.sample_rate_hz:g} Hz"
    print(f"Wrote {out}: {duration_s:g} s, {signal}, {count} pulses.", file=sys.stderr)


def _given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}
