"""The picture of docs/engine.md: one simulated pulse on its way through the stages."""

import numpy as np

import hil_sim
from rtemg.view import style
from tests.engine.runs import stream


def draw_stages(path):
    from matplotlib.figure import Figure

    rig = hil_sim.scenario("muscle-uneven", 2)
    truth, per_ms = hil_sim.simulate(rig, 10), rig.sample_rate_hz / 1e3
    run = stream(truth.emg_mv, rig.sample_rate_hz)
    pulse, reference = run.pulses[-5], run.engine.reference_mv[:, 0]
    shown = np.arange(-round(3 * per_ms), len(pulse.wave_mv))
    time_ms, raw, clean = (
        shown / per_ms,
        truth.emg_mv[pulse.sample + shown, 0],
        run.clean_mv[pulse.sample + shown, 0],
    )
    masked, raw = run.blanked[pulse.sample + shown, 0], raw - raw[0] + clean[0]
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    mask, tail, wave, fatigue = panels = figure.subplots(1, 4, sharex=True, sharey=True)
    mask.plot(time_ms, raw, color=style.RAW, linewidth=1)
    mask.fill_between(
        time_ms, 0, 1, where=masked, transform=mask.get_xaxis_transform(), color=style.BLANKED, alpha=0.25
    )
    tail.plot(time_ms, np.where(masked, np.nan, raw), color=style.RAW, linewidth=1)
    tail.plot(time_ms, np.where(masked, np.nan, raw - clean), color=style.BLANKED, label="Tail")
    wave.axvspan(
        pulse.latency_ms[0], pulse.latency_ms[0] + pulse.duration_ms[0], color=style.CLEAN, alpha=0.1
    )
    wave.hlines(
        [pulse.first_phase_mv[0], pulse.second_phase_mv[0]], 0, time_ms[-1], color=style.RAW, linewidth=0.5
    )
    fatigue.plot(np.arange(len(reference)) / per_ms, reference, color=style.RAW, label="Fresh")
    titles = (
        "1. Mask the spike",
        "2. Subtract the tail",
        "3. Measure the wave",
        f"4. Stretch {pulse.stretch[0]:.2f}",
    )
    for axes, title in zip(panels, titles, strict=True):
        if axes in (wave, fatigue):
            axes.plot(time_ms, clean, color=style.CLEAN, label="Now")
        axes.set(
            title=title,
            xlabel="Time (ms)",
            xlim=time_ms[[0, -1]],
            ylim=np.abs(clean).max() * np.array([-1.5, 1.5]),
        )
        axes.spines[["top", "right"]].set_visible(False)
    mask.set_ylabel("mV")
    for axes in (tail, fatigue):
        axes.legend(frameon=False)
    figure.savefig(path, dpi=100)
