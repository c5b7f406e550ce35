import base64
import dataclasses
import pickle
import re
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.signal
from matplotlib.figure import Figure

import rtemg
from rtemg import Flag
from rtemg.core.stream import StreamInfo
from rtemg.findings.summary import Tally
from rtemg.view.report import Report, charts
from rtemg.view.report.charts import channel_charts
from rtemg.view.report.digest import Digest
from rtemg.view.report.voluntary import Voluntary, fit_lines
from tests.view.runs import made_pulse, process, pulses_of, quiet_step, tiring_muscle


class Page(HTMLParser):
    """A report as a browser reads it. `charts` holds the text in each picture."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.rows, self.charts, self.attributes = set(), [], [], [], set()
        self._cell = False
        self.feed(html)
        self.text = " ".join([*self.texts, *self.charts])

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attrs)
        self._cell = tag in ("td", "th")
        if tag == "tr":
            self.rows.append([])
        elif tag == "img":
            svg = base64.b64decode(dict(attrs)["src"].removeprefix("data:image/svg+xml;base64,"))
            self.charts.append(" ".join(ElementTree.fromstring(svg).itertext()))

    def handle_data(self, data):
        self.texts.append(data)
        if self._cell:
            self.rows[-1].append(data)
            self._cell = False

    def first(self, column):
        """The number at the top of the first column with this heading."""
        at = next(at for at, row in enumerate(self.rows) if column in row)
        return float(self.rows[at + 1][self.rows[at].index(column)].split()[0].replace("−", "-"))


@pytest.fixture
def write(tmp_path):
    def write(info, engine, steps, **summary):
        report = Report(tmp_path / "report.html", info, rtemg.Config(info.sample_rate_hz, len(info.labels)))
        for step in steps:
            report.publish(step)
        report.write(summary, engine)
        return Page((tmp_path / "report.html").read_text(encoding="utf-8"))

    return write


def digest_of(info, steps):
    digest = Digest(info)
    for step in steps:
        digest.add(step)
    digest.settle()
    return digest


def band_noise(rng, low_hz, high_hz, samples=1_000, rate_hz=2_000):
    """Noise of RMS 1 with a flat spectrum, whose median is the middle of the band."""
    frequency_hz = np.fft.rfftfreq(samples, 1 / rate_hz)
    phases = np.exp(2j * np.pi * rng.random(len(frequency_hz)))
    noise = np.fft.irfft(phases * ((frequency_hz >= low_hz) & (frequency_hz <= high_hz)))
    return noise / noise.std()


def test_the_report_gives_the_engines_figures_and_needs_no_other_file(write):
    run = tiring_muscle()
    emg_mv = run.emg_mv.copy()
    emg_mv[10_000:10_123] = np.nan
    info, engine, steps = process(emg_mv, run.trigger)
    page = write(info, engine, steps, warnings=["The cable moved."], versions={"numpy": "2.1"})

    valid = [pulse for pulse in pulses_of(steps) if pulse.valid[0]]
    slope = engine.trends["mdf_hz"].slope_pct_s[0]
    assert slope < -1
    assert page.first("Valid pulses") == len(valid)
    assert page.first("Last fatigue") == pytest.approx(valid[-1].fatigue[0], abs=6e-4)
    assert page.first("Last amplitude loss") == pytest.approx(valid[-1].amplitude_loss[0], abs=6e-4)
    assert page.first("Median frequency (%/s)") == pytest.approx(slope, abs=6e-3)
    assert page.first("Missing samples") == 123
    assert page.first("No reference") > 0
    assert ["fill", "bridge"] in page.rows
    assert ["versions.numpy", "2.1"] in page.rows
    assert page.texts.index("The cable moved.") < page.texts.index("Fatigue")
    (chart,) = page.charts
    for words in (
        "Before",
        "After",
        "M waves over time; layout found",
        "reference",
        "mV",
        f"−{-slope:.2f} %/s",
    ):
        assert words in chart
    assert not page.tags & {"script", "link", "iframe"}
    assert "href" not in page.attributes


def test_waves_that_are_only_measured_are_shown_and_other_muscles_are_no_fault(write):
    run = tiring_muscle()
    info, engine, steps = process(run.emg_mv, run.trigger)
    pulses = [pulse for pulse in pulses_of(steps) if pulse.valid[0]]

    def page_with(flags):
        own = [dataclasses.replace(pulse, flags=np.array([flags])) for pulse in pulses]
        other = np.array([rtemg.Flag.OTHER_MUSCLE | rtemg.Flag.NO_WAVE])
        mixed = (*own, *(dataclasses.replace(pulse, flags=other, train=1) for pulse in pulses * 2))
        tally = Tally(info, engine.config)
        for pulse in mixed:
            tally.add(pulse)
        changed = [s._replace(output=s.output._replace(pulses=mixed * (s is steps[-1]))) for s in steps]
        return write(info, engine, changed, **tally.summary(engine, {}))

    page = page_with(rtemg.Flag.NO_REFERENCE)
    assert page.first("Measured") == page.first("Pulses") == len(pulses)
    assert page.first("Amplitude") == pytest.approx(np.mean([p.amplitude_mv for p in pulses]), rel=5e-3)
    assert page.first("Latency") == pytest.approx(np.mean([p.latency_ms for p in pulses]), abs=0.06)
    assert "M waves over time" in page.charts[0]
    assert "not measurable" not in page.charts[0]
    page = page_with(0)
    assert "100 % valid" in page.text
    assert f"{len(pulses)} of its {len(pulses)} pulses have no flag" in page.text
    assert [text for text in page.texts if text in ("T0", "T1", "T2")][:3] == ["T1", "T1", "T2"]
    assert "No wave" not in page.text


def test_text_from_a_file_stays_text_and_an_unknown_unit_is_never_called_mv(write):
    label = '"><script>alert(1)</script> $\\nonsense{$ 筋 &amp;'
    run = tiring_muscle()
    parts = process(run.emg_mv, run.trigger, labels=(label,), unit="unknown", name=f"</title>{label}\udcff")
    page = write(*parts, warnings=[label], devices={label: [label]})

    assert "script" not in page.tags
    assert f"1. {label}" in page.texts
    assert [f"devices.{label}", label] in page.rows
    assert "unknown unit" in page.charts[0]
    assert "mV" not in page.text


def test_without_stimuli_the_report_says_so_and_gives_the_voluntary_trends(write):
    rng = np.random.default_rng(0)
    # Over 20 s the median falls from 150 to 110 Hz, and the RMS rises from 0.2 to 0.3 mV.
    progress = np.linspace(0, 1, 40_000)
    cycles = np.cumsum(np.linspace(-70, 70, 300) + 150 - 40 * progress[:, None], axis=0) / 2_000
    noise = np.sin(2 * np.pi * (cycles + rng.random(300))).sum(axis=1)
    page = write(*process(((0.2 + 0.1 * progress) * noise / noise.std())[:, None], rate_hz=2_000))

    assert "No stimuli were found" in page.text
    assert "M waves over time" not in page.text
    assert page.first("RMS at start") == pytest.approx(0.2, rel=0.05)
    assert page.first("RMS slope (%/s)") == pytest.approx(50 / 20, rel=0.25)
    assert page.first("Median freq. at start") == pytest.approx(150, rel=0.05)
    assert page.first("Median freq. slope (%/s)") == pytest.approx(-100 * 40 / 150 / 20, rel=0.25)


@pytest.mark.parametrize("name", ["S6_EMG_calf", "S8_EMG_bicep"])
def test_the_median_frequency_of_a_real_contraction_falls_as_by_welchs_method(recordings, name):
    emg = rtemg.read(recordings / "byb-wav" / f"{name}_sustained.wav").emg_mv[:, :1]
    voluntary = Voluntary(10_000, 1, bins=768)
    voluntary.add(emg)
    rms, course = voluntary.courses(0)

    thirds = (np.array_split(values, 3) for values in (emg[:, 0], course.active, rms.active**2))
    for part, epochs_hz, weights in zip(*thirds, strict=True):
        frequency_hz, power = scipy.signal.welch(part, 10_000, nperseg=10_000)
        power = np.cumsum(power * (frequency_hz >= 20) * (frequency_hz <= 500))
        # One spectrum of the whole part weighs each epoch by its power.
        ours_hz = np.nansum(epochs_hz * weights) / np.nansum(weights)
        assert ours_hz == pytest.approx(frequency_hz[np.searchsorted(power, power[-1] / 2)], rel=0.05)
    assert course.line.slope_pct_s < -3 * course.line.error_pct_s


def test_rest_and_gaps_do_not_bend_the_voluntary_trend():
    rng = np.random.default_rng(0)
    effort = [band_noise(rng, 60, 140) for _ in range(30)]
    rest = [0.02 * band_noise(rng, 20, 500) for _ in range(30)]
    signal = np.concatenate(effort + rest)[:, None]
    signal[5_000:5_010] = np.nan
    voluntary = Voluntary(2_000, 1, bins=128)
    for at in range(0, len(signal), 777):
        voluntary.add(signal[at : at + 777])

    rms, median = voluntary.courses(0)
    assert rms.line.value == pytest.approx((1, 1))
    assert median.line.value == pytest.approx((100, 100), rel=0.06)


@pytest.mark.parametrize(("samples", "value"), [(0, 0.0), (1, 1.0), (6_000, 0.0), (6_000, np.nan)])
def test_a_run_with_nothing_to_show_still_gets_a_report(write, samples, value):
    page = write(*process(np.full((samples, 1), value)))
    assert "No stimuli were found" in page.text
    assert "not measurable" in page.charts[0]
    assert not re.search(r"\b(nan|inf)\b", page.text)


def test_triggers_without_a_response_give_reasons_and_no_fatigue(write):
    run = tiring_muscle()
    info, engine, steps = process(np.random.default_rng(0).normal(0, 0.01, run.emg_mv.shape), run.trigger)
    page = write(info, engine, steps)
    assert "No pulse has a valid M wave" in page.text
    assert page.first("No wave") == sum("no_wave" in pulse.reasons[0] for pulse in pulses_of(steps))
    assert "Last fatigue" not in page.text


def test_with_many_channels_the_best_are_charted_and_all_are_listed(write):
    run = tiring_muscle(duration_s=2)
    emg_mv = np.random.default_rng(0).normal(0, 0.005, (len(run.emg_mv), 128))
    emg_mv[:, 120:] += run.emg_mv
    page = write(*process(emg_mv, run.trigger))

    assert len(page.charts) == 1 + 8
    assert "Fatigue on every channel" in page.charts[0]
    assert all("M waves over time" in chart for chart in page.charts[1:])
    assert {f"{n + 1}. ch{n}" for n in range(128)} <= {row[0] for row in page.rows}


def test_a_channels_chart_keeps_nothing_of_the_one_drawn_before():
    run = tiring_muscle(duration_s=2)
    emg_mv = np.column_stack([1e4 * run.emg_mv, np.full(len(run.emg_mv), np.nan), run.emg_mv])
    info, engine, steps = process(emg_mv, run.trigger)
    digest = digest_of(info, steps)
    *_, last = channel_charts(digest, [0, 1, 2], engine.trends, engine.reference_mv, engine.layouts)
    assert [last] == channel_charts(digest, [2], engine.trends, engine.reference_mv, engine.layouts)


@pytest.mark.parametrize("chunk", [7, 20_000])
def test_the_close_up_is_the_signal_around_the_first_valid_pulse(chunk):
    run = tiring_muscle()
    info, _, steps = process(run.emg_mv, run.trigger, chunk=chunk)
    close_up = digest_of(info, steps).close_ups[0]

    pulse = next(pulse for pulse in pulses_of(steps) if pulse.valid[0])
    span = slice(pulse.sample - 350, pulse.sample + len(pulse.wave_mv))
    assert close_up.start == span.start
    np.testing.assert_array_equal(close_up.raw_mv, run.emg_mv[span, 0])
    clean_mv = np.concatenate([step.output.clean_mv for step in steps])
    np.testing.assert_array_equal(close_up.clean_mv, clean_mv[span, 0])


def test_no_trend_line_crosses_a_long_rest_but_one_crosses_the_pauses_between_bursts():
    time_s = np.concatenate([start + np.arange(0, 5, 0.1) for start in (0, 10, 20, 90, 100, 110)])
    lines = fit_lines(time_s, 100 - time_s % 90, np.ones(len(time_s)))
    np.testing.assert_allclose([line.time_s for line in lines], [(0, 24.9), (90, 114.9)])
    assert [line.slope_pct_s for line in lines] == pytest.approx([-1, -1])


def test_the_amplitude_axis_shows_the_largest_wave_even_if_it_is_flagged():
    pulses = [made_pulse(n / 10, [0]) for n in range(9)] + [made_pulse(1, [Flag.CLIPPED], amplitude_mv=50)]
    digest = digest_of(StreamInfo("rig", 10_000, ("a",), ("mV",)), [quiet_step(0, 1, pulses)])
    axes = Figure().add_subplot()
    charts._trend(axes, digest, 0, "amplitude_mv", {})
    assert axes.get_ylim()[0] < 3 < 50 < axes.get_ylim()[1]


def test_channels_with_m_waves_are_drawn_first(write):
    run = tiring_muscle(duration_s=2)
    noise = np.random.default_rng(0).normal(0, 0.005, run.emg_mv.shape)
    page = write(*process(np.hstack([noise, run.emg_mv / 3 + noise, run.emg_mv]), run.trigger))
    after = page.texts[page.texts.index("Signals") :]
    assert [text for text in after if ". ch" in text][:3] == ["3. ch2", "2. ch1", "1. ch0"]


def test_what_the_report_keeps_does_not_grow_with_the_run():
    run = tiring_muscle()
    _, _, steps = process(run.emg_mv, run.trigger, chunk=2_500)
    digest, sizes = Digest(StreamInfo("rig", 5_000, ("a",), ("mV",))), []
    for offset in np.arange(50) * len(run.emg_mv):
        for step in steps:
            pulses = [dataclasses.replace(p, sample=p.sample + offset) for p in step.output.pulses]
            digest.add(step._replace(start=step.start + offset, output=step.output._replace(pulses=pulses)))
        sizes.append(len(pickle.dumps(digest)))
    assert digest.pulses == 50 * len(pulses_of(steps))
    assert sizes[-1] < 1.01 * sizes[1]


def test_importing_the_views_loads_neither_matplotlib_nor_qt():
    code = "import sys, rtemg.view.report, rtemg.view.monitor; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"matplotlib", "PySide6", "pyqtgraph"} & set(loaded.split())
