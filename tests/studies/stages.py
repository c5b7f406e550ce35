"""The pictures of docs/engine.md."""

import numpy as np

import hil_sim
from rtemg.view import style
from tests.engine.runs import stream, train, wave


def draw_stages(path):
    """One simulated pulse on its way through the stages."""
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


def draw_layouts(path):
    """A wave on a tail, a wave with a reflex, and an artifact alone."""
    from matplotlib.figure import Figure

    sweep = train(1, shape=lambda ms, _: wave(ms, 1.2) + 1.3 * wave(ms, 1.2, 35), artifact_mv=8)
    responses = {"M wave and reflex": (sweep.emg_mv[:, None], 10_000, sweep.trigger())}
    for title, name in (("Wave on a tail", "both-tails"), ("Blunt artifact, no wave", "blunt-30hz")):
        rig = hil_sim.scenario(name, 0)
        truth = hil_sim.simulate(rig, 4)
        responses[title] = truth.emg_mv, rig.sample_rate_hz, truth.trigger
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    for axes, (title, (emg_mv, rate_hz, trigger)) in zip(
        figure.subplots(1, 3), responses.items(), strict=True
    ):
        run = stream(emg_mv, rate_hz, trigger)
        pulse, per_ms = run.pulses[len(run.pulses) // 2], rate_hz / 1e3
        shown = pulse.sample + np.arange(-round(3 * per_ms), len(pulse.wave_mv))
        time_ms, raw, clean = (shown - pulse.sample) / per_ms, emg_mv[shown, 0], run.clean_mv[shown, 0]
        axes.plot(time_ms, raw - raw[0] + clean[0], color=style.RAW, linewidth=1, label="Recorded")
        axes.plot(time_ms, clean, color=style.CLEAN, label="Clean")
        spans = {
            "Mask": (time_ms[run.blanked[shown, 0]][[0, -1]], style.BLANKED),
            "M window": ((pulse.m_from_ms[0], pulse.m_to_ms[0]), style.CLEAN),
            "Reflex window": ((pulse.h_from_ms[0], pulse.h_to_ms[0]), "tab:purple"),
        }
        for label, (span, colour) in spans.items():
            axes.axvspan(*span, color=colour, alpha=0.15, linewidth=0, label=label)
        size = 1.6 * np.abs(clean if pulse.measured[0] else raw - raw[0]).max()
        axes.set(title=title, xlabel="Time (ms)", xlim=time_ms[[0, -1]], ylim=(-size, size))
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("mV")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.savefig(path, dpi=100)
