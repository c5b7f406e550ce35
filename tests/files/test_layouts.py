"""The same sweeps of two muscles, as each program saves them."""

import numpy as np
import pytest
from scipy.io import savemat

from rtemg import InputError
from rtemg.channels.options import ReadOptions
from rtemg.files import read
from rtemg.files.formats import arrays, mat
from rtemg.files.reading import open_contents, select
from tests.files.samples import RATE_HZ, evoked, marks

DOSES = np.arange(6.0, 30, 2)
TIME_MS = np.arange(-20, 120) / 2
MUSCLES = ("Soleus", "Tibialis")


def responses(doses=DOSES, channels=2):
    """(sweeps, samples, channels). Each muscle has a wave of its own, and the stimulus is at sample 20."""
    sizes = np.clip((np.asarray(doses) - 8) / 16, 0, 1)
    cube = [
        [evoked(140, [20], [size / (1 + c % 3)], 99 * n + c, 1 + 0.3 * (c % 4)) for c in range(channels)]
        for n, size in enumerate(sizes)
    ]
    return np.swapaxes(cube, 1, 2).round(3)


CUBE = responses()


def opened(path, **options):
    """As `read`, but without a process of its own for each MAT file."""
    contents = mat.parse(path) if path.suffix in (".mat", ".set") else open_contents(path)
    return select(path, contents, ReadOptions(**options))


def assert_holds(recording, cube, doses=None, labels=None):
    assert recording.info.sample_rate_hz == RATE_HZ
    assert (recording.sweeps, len(recording.info.labels)) == (len(cube), cube.shape[2])
    for stimulus, sweep in zip(recording.stimuli, cube, strict=True):
        found = recording.emg_mv[stimulus.sample - 20 : stimulus.sample + len(sweep) - 20]
        np.testing.assert_allclose(found, sweep - np.median(sweep[:20], axis=0), atol=1e-4)
    wanted = np.broadcast_to(np.nan if doses is None else doses, len(cube))
    np.testing.assert_array_equal([stimulus.current_ma for stimulus in recording.stimuli], wanted)
    assert labels is None or all(map(str.__contains__, recording.info.labels, labels))


def lines(rows, delimiter=","):
    return "".join(delimiter.join(c if isinstance(c, str) else f"{c:g}" for c in row) + "\n" for row in rows)


def saved(folder, content):
    if isinstance(content, dict):
        savemat(path := folder / "a.mat", content)
    else:
        (path := folder / "a.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def cells(items):
    array = np.empty(len(items), object)
    array[:] = list(items)
    return array


def structs(**fields):
    return np.array(list(zip(*fields.values(), strict=True)), [(name, "O") for name in fields])


def columns(*headers, cube=CUBE, time_ms=TIME_MS):
    """Below the rows of `headers`, the channels of each sweep side by side."""
    return lines([*headers, *np.column_stack([time_ms, *cube])])


def named(form):
    names = (form.format(m=m, n=n, dose=dose) for n, dose in enumerate(DOSES, 1) for m in MUSCLES)
    return ["Time (ms)", *names]


def axon(signals=MUSCLES):
    header = [
        ["ATF", "1.0"], [2, 25], ['"AcquisitionMode=Episodic Stimulation"'],
        ['"Signals="', *[f'"{name}"' for name in signals] * 12],
        ['"Time (s)"', *(f'"Trace #{n} (mV)"' for n in range(1, 13) for _ in signals)],
    ]  # fmt: skip
    return lines([*header, *np.column_stack([(TIME_MS + 10) / 1e3, *CUBE])], "\t")


def long_rows(by_time=False):
    rows = [
        [n, dose, m, t, CUBE[n, row, c]]
        for n, dose in enumerate(DOSES)
        for c, m in enumerate(MUSCLES)
        for row, t in enumerate(TIME_MS)
    ]
    rows.sort(key=lambda row: row[3] * by_time)
    return lines([["trial", "mA", "muscle", "time_ms", "emg_mV"], *rows])


def scope_text(time=lambda page: TIME_MS / 1e3):
    text = ""
    for page, (sweep, dose) in enumerate(zip(CUBE, DOSES, strict=True)):
        unit, scale = ("V", 1e-3) if page > 8 else ("mV", 1)
        text += f"Interval=\t0.0005 s\nExcelDateTime=\t4.5e+04\t01/01/24 10:00:{page:02}\nDateFormat=\t\n"
        text += f"ChannelTitle=\tSoleus\tTibialis\nRange=\t10.000 {unit}\t10.000 {unit}\n"
        rows = np.column_stack([*([time(page)] if time else []), sweep * scale]).tolist()
        rows[0].append(f"#* Stim {dose:g} mA")
        text += lines(rows, "\t")
    return text


def scope_vector(counts=False):
    starts = 1 + 140 * np.arange(24.0).reshape(12, 2).T
    export = {
        "data": CUBE.transpose(0, 2, 1).ravel() / 1e3, "datastart": starts, "dataend": starts + 139,
        "titles": ["Soleus  ", "Tibialis"], "samplerate": np.full((2, 12), RATE_HZ), "unittext": "V",
        "unittextmap": np.ones((2, 12)), "tickrate": np.full(12, RATE_HZ), "comtext": "Stimulator",
        "com": [[-1, block, 20, 2, 1] for block in range(1, 13)],
    }  # fmt: skip
    scales = {"scaleunits": np.full((2, 12), 1e-6), "scaleoffset": np.full((2, 12), 7)}
    return export | (
        {"data": (export["data"] * 1e6 - 7).round().astype(np.int16), **scales} if counts else {}
    )


def scope_matrices():
    block = {"ticktimes": TIME_MS / 1e3, "titles": ["Soleus  ", "Tibialis"], "units": ["mV", "mV"]}
    return {
        f"{name}_block{n}": value
        for n, sweep in enumerate(CUBE, 1)
        for name, value in (block | {"data": sweep.T}).items()
    }


def spike2_text(sections, edges_s, delimiter="\t"):
    """`sections` has the start and the (samples, 2) values of each."""
    summary = [
        [f'"{n}"', '"Waveform"', f'"{m}"', '" mV"', 2000, 2000, 1, 0] for n, m in enumerate(MUSCLES, 1)
    ]
    rows = [['"INFORMATION"'], ['"a.smr"'], ['""'], [], ['"SUMMARY"'], *summary, ['"3"', '"Evt+-"', '"Stim"']]
    for channel, muscle in enumerate(MUSCLES):
        rows += [[], ['"CHANNEL"', f'"{channel + 1}"'], ['"Waveform"'], ['"No comment"'], [f'"{muscle}"']]
        rows += [['" mV"'], [2000]]
        for number, (start_s, values) in enumerate(sections):
            rows += [['"GAP"' if number else '"START"', start_s, "0.00050"], *values[:, channel, None]]
    rows += [[], ['"CHANNEL"', '"3"'], ['"Evt+-"'], ['"No comment"'], ['"Stim"'], [], ['"LOW"']]
    return lines([*rows, *([f"{edge_s:.5f}"] for edge_s in edges_s)], delimiter)


def spike2_structs():
    times_s = (np.arange(1, 13)[:, None] * 3 + TIME_MS / 1e3).ravel()
    export = {
        f"x_Ch{c}": {
            "title": m,
            "interval": 0.0005,
            "units": "mV",
            "times": times_s,
            "values": CUBE[..., c].ravel(),
        }
        for c, m in enumerate(MUSCLES)
    }
    return export | {"x_Ch3": {"title": "Trig", "times": np.arange(1, 13) * 3.0}}


def natus(mark=".", test="Motor NCS"):
    text = f"; Viking v.22.1 - © 2021 Natus\n[1 - Test]\nTest={test}\nMaster Anatomy=Leg\n"
    for n, (sweep, dose) in enumerate(zip(CUBE, DOSES, strict=True), 1):
        for channel, trace in enumerate(sweep.T, 1):
            words = [f"{value:.3f}".replace(".", mark) for value in trace]
            text += f"[1.{n}.{channel} - Store Data]\nChannel Number={channel}\nSweep Duration(ms)=70\n"
            text += f"Sampling Frequency(kHz)=48{mark}000\nSubsampled(kHz)=2{mark}000\n"
            text += f"Averaged Data(mV)<140>={','.join(words[:90])},/\n{','.join(words[90:])}\n"
        text += f"[1.{n}.3 - Stimulus]\nIntensity(mA)={dose:g}\n"
    return text.encode("utf-16")


def brainsight():
    names = [
        "# Sample Name",
        "Loc. X",
        "Stim. Power A",
        "EMG Start",
        "EMG End",
        "EMG Res.",
        "EMG Data 1",
        "EMG Data 2",
    ]
    rows = [
        [f"Sample {n}", 1.5, dose, -10, 60, "0.5000", *(lines([trace * 1e3], ";")[:-1] for trace in sweep.T)]
        for n, (sweep, dose) in enumerate(zip(CUBE, DOSES, strict=True))
    ]
    above = (
        "# Version: 14\n# Created by: Brainsight 2.5\n# Units: millimetres, milliseconds, and microvolts\n"
    )
    rest = [["Sample 99", 1.5, *["(null)"] * 6], ["# Planned Landmark Name", "Loc. X"], ["Nasion", 2]]
    return above + lines([["# Target Name", "Loc. X"], ["M1", 3], names, *rows, *rest], "\t")


def eeglab(**changes):
    return {
        "data": CUBE.T * 1e3,
        "srate": RATE_HZ,
        "nbchan": 2,
        "pnts": 140,
        "trials": 12,
        "xmin": -0.01,
        "chanlocs": structs(labels=MUSCLES),
        "event": structs(
            type=["stim"] * 12, latency=21 + 140 * np.arange(12), epoch=range(1, 13), intensity=DOSES
        ),
    } | changes


def fieldtrip():
    """The baselines differ in length."""
    extra = np.arange(12) % 3
    trials = [np.pad(sweep.T, ((0, 0), (n, 0)), "edge") for sweep, n in zip(CUBE, extra, strict=True)]
    times_s = [np.arange(-20 - n, 120) / RATE_HZ for n in extra]
    return {"data": {"trial": cells(trials), "time": cells(times_s), "label": cells(MUSCLES)}}


EDGES_S = (np.arange(1, 13)[:, None] * 3 + [0, 0.002]).ravel()
TRIGGERED = [(3 * n - 0.01, sweep) for n, sweep in enumerate(CUBE, 1)]
IN_ROWS = [[dose, m, *CUBE[n, :, c]] for n, dose in enumerate(DOSES) for c, m in enumerate(MUSCLES)]
# What is saved, and whether it has the doses and the muscles' names.
TWO_MUSCLES = {
    "muscle and sweep": (lambda: columns(named("{m} sweep {n} (mV)")), None, MUSCLES),
    "sweep and muscle": (lambda: columns(named("Trial{n}_{m}_mV")), None, MUSCLES),
    "muscle and dose": (lambda: columns(named("{m} {dose:g} mA")), DOSES, MUSCLES),
    "muscle and number": (lambda: columns(named("{m}_{n}"), time_ms=TIME_MS + 10), None, MUSCLES),
    "muscles that repeat": (lambda: columns(named("{m}"), time_ms=TIME_MS + 10), None, MUSCLES),
    "sweeps above muscles": (lambda: columns(["", *named("Sweep {n}")[1:]], named("{m}")), None, MUSCLES),
    "doses below muscles": (
        lambda: columns(named("{m}"), ["Intensity (mA)", *DOSES.repeat(2)]),
        DOSES,
        MUSCLES,
    ),
    "sweeps that repeat": (lambda: columns(named("Sweep {n}")), None, None),
    "a time column for each sweep": (
        lambda: lines(
            [
                [
                    name
                    for n in range(12)
                    for name in ("Time (ms)", f"Soleus trial {n}", f"Tibialis trial {n}")
                ],
                *np.column_stack([part for sweep in CUBE for part in (TIME_MS, sweep)]),
            ]
        ),
        None,
        MUSCLES,
    ),
    "Signal's frames as text": (
        lambda: "".join(lines([['"s"', *MUSCLES], *np.column_stack([TIME_MS / 1e3, s]), []]) for s in CUBE),
        None,
        MUSCLES,
    ),
    "Axon": (axon, None, MUSCLES),
    "long": (long_rows, DOSES, MUSCLES),
    "long, by time": (lambda: long_rows(by_time=True), DOSES, MUSCLES),
    "a row for each muscle": (lambda: lines([["current_mA", "muscle", *TIME_MS], *IN_ROWS]), DOSES, MUSCLES),
    "both muscles in a row": (
        lambda: (
            "Fs: 2000\n"
            + lines(
                [
                    ["trial", *(f"{m}_{row}" for m in MUSCLES for row in range(140))],
                    *([n, *sweep.T.ravel()] for n, sweep in enumerate(CUBE)),
                ]
            )
        ),
        None,
        MUSCLES,
    ),
    "Scope text": (scope_text, DOSES, MUSCLES),
    "Scope text, time running on": (
        lambda: scope_text(lambda page: page + TIME_MS / 1e3 + 0.01),
        DOSES,
        MUSCLES,
    ),
    "Scope text without time": (lambda: scope_text(None), DOSES, MUSCLES),
    "Scope MAT": (scope_vector, None, MUSCLES),
    "Scope MAT in counts": (lambda: scope_vector(counts=True), None, MUSCLES),
    "Scope MAT in matrices": (scope_matrices, None, MUSCLES),
    "Spike2 text": (lambda: spike2_text(TRIGGERED, EDGES_S), None, MUSCLES),
    "Spike2 text with commas": (lambda: spike2_text(TRIGGERED, EDGES_S, ","), None, MUSCLES),
    "Spike2 MAT": (spike2_structs, None, MUSCLES),
    "Natus": (natus, DOSES, ("Leg 1", "Leg 2")),
    "Natus with decimal commas": (lambda: natus(","), DOSES, ("Leg 1", "Leg 2")),
    "Brainsight": (brainsight, DOSES, ("EMG Data 1", "EMG Data 2")),
    "EEGLAB": (lambda: {"EEG": eeglab()}, DOSES, MUSCLES),
    "EEGLAB without a struct": (eeglab, DOSES, MUSCLES),
    "FieldTrip": (fieldtrip, None, MUSCLES),
    "FieldTrip in one array": (
        lambda: {"erp": {"trial": CUBE.swapaxes(1, 2), "time": TIME_MS / 1e3, "label": cells(MUSCLES)}},
        None,
        MUSCLES,
    ),
    "a matrix for each muscle": (
        lambda: {"Soleus": CUBE[..., 0], "Tibialis": CUBE[..., 1], "fs": RATE_HZ, "current_mA": 20},
        20,
        MUSCLES,
    ),
    "a cell for each sweep": (lambda: {"emg": cells(CUBE), "fs": RATE_HZ}, None, None),
    "a struct for each sweep": (
        lambda: {"s": structs(Soleus=CUBE[..., 0], Tibialis=CUBE[..., 1], intensity=DOSES), "fs": RATE_HZ},
        DOSES,
        MUSCLES,
    ),
}


@pytest.mark.parametrize("form", TWO_MUSCLES)
def test_each_muscle_keeps_its_own_sweeps(tmp_path, form):
    content, doses, labels = TWO_MUSCLES[form]
    assert_holds(opened(saved(tmp_path, content())), CUBE, doses, labels)


ONE = CUBE[..., :1]
ROWS = np.column_stack([DOSES, ONE[..., 0]])
BACKWARDS = np.column_stack([DOSES, ONE[:, ::-1, 0]])
KINEMG = "Author,KinEMG\nTimeStamp,1/2/2024 10:00\nSample Clock Rate,2000.00\n\n"
ONE_MUSCLE = {
    "times above rows": (lambda: lines([["current_ma", *(f"{t:g} ms" for t in TIME_MS)], *ROWS]), DOSES),
    "times in falling order, above units": (
        lambda: lines([["mA", *(f"{t:g} MS" for t in TIME_MS[::-1])], ["", *["mV"] * 140], *BACKWARDS]),
        DOSES,
    ),
    "bare times above rows": (lambda: lines([["mA", *TIME_MS + 10], *ROWS]), DOSES),
    "decimal commas": (lambda: lines([["mA", *TIME_MS], *ROWS], ";").replace(".", ","), DOSES),
    "numbers alone, with a corner": (lambda: lines([[0, *TIME_MS], *ROWS]), DOSES),
    "rows below remarks": (lambda: KINEMG + lines(ONE[..., 0]), None),
    "rows with names": (lambda: KINEMG + lines([f"Sweep {n}", *s] for n, s in enumerate(ONE[..., 0])), None),
    "rows of one channel": (lambda: KINEMG + "Dev1/ai0\n" + lines(ONE[..., 0]), None),
    "numbered samples": (lambda: KINEMG + lines([["dose", *(f"s{n}" for n in range(140))], *ROWS]), DOSES),
    "a word above the times": (lambda: columns(["mA", *DOSES + 0.5], cube=ONE), DOSES + 0.5),
    "one dose in each name": (lambda: columns(["t (ms)", *["20 mA"] * 12], cube=ONE), 20),
    "one dose, from pandas": (
        lambda: columns(["t (ms)", 20, *(f"20.{n}" for n in range(1, 12))], cube=ONE),
        20,
    ),
    "one dose in a remark": (
        lambda: columns(["Current: 20 mA"], ["t (ms)", *(f"M{n}" for n in range(12))], cube=ONE),
        20,
    ),
    "a mean beside them": (
        lambda: columns(["t (ms)", *(f"Sweep {n}" for n in range(12)), "Mean"], cube=[*ONE, ONE.mean(0)]),
        None,
    ),
    "numbers and no time": (
        lambda: (
            "Fs=2000\n" + lines([["sweep", "emg"], *zip(np.arange(12).repeat(140), ONE.ravel(), strict=True)])
        ),
        None,
    ),
}


@pytest.mark.parametrize("form", ONE_MUSCLE)
def test_sweeps_may_lie_in_rows_or_have_one_dose(tmp_path, form):
    content, doses = ONE_MUSCLE[form]
    assert_holds(opened(saved(tmp_path, content())), ONE, doses)


def test_a_few_rows_may_be_longer_than_a_table_can_be_wide(tmp_path):
    cube = np.pad(ONE[-4:], ((0, 0), (0, 2900), (0, 0)), "constant")
    cube += np.random.default_rng(0).normal(0, 0.01, cube.shape).round(3)
    assert_holds(opened(saved(tmp_path, KINEMG + lines(cube[..., 0]))), cube)


def test_rows_may_be_whole_channels(tmp_path):
    emg_mv = np.column_stack([evoked(), evoked(seed=1)]).round(3)
    recording = read(saved(tmp_path, KINEMG + lines([m, *x] for m, x in zip(MUSCLES, emg_mv.T, strict=True))))
    assert (recording.sweeps, recording.info.labels) == (0, MUSCLES)
    np.testing.assert_array_equal(recording.emg_mv, emg_mv)


def test_a_table_may_have_more_sweeps_in_its_columns_than_rows(tmp_path):
    cube = np.tile(ONE, (13, 1, 1))
    assert_holds(read(saved(tmp_path, columns(cube=cube))), cube)


def test_a_data_frame_may_have_a_sweep_in_each_row(tmp_path):
    import pandas as pd

    frame = pd.DataFrame(ROWS, columns=["current_mA", *(f"{t:g} ms" for t in TIME_MS)])
    assert_holds(select(tmp_path, arrays.open_object(frame), ReadOptions()), ONE, DOSES)


def test_the_epochs_of_mne_are_sweeps(tmp_path):
    mne = pytest.importorskip("mne")
    info = mne.create_info(list(MUSCLES), RATE_HZ, "emg")
    epochs = mne.EpochsArray(CUBE.swapaxes(1, 2) / 1e3, info, tmin=-0.01, verbose=False)
    assert_holds(select(tmp_path, arrays.open_object(epochs), ReadOptions()), CUBE, None, MUSCLES)


def test_eeglab_may_keep_its_samples_in_a_file_that_was_renamed_with_it(tmp_path):
    savemat(path := tmp_path / "a.set", {"EEG": eeglab(data="old.fdt")}, appendmat=False)
    with pytest.raises(InputError, match=r"not beside it: old\.fdt"):
        opened(path)
    (CUBE * 1e3).astype("<f4").tofile(tmp_path / "A.FDT")
    assert_holds(read(path), CUBE, DOSES, MUSCLES)
    (tmp_path / "A.FDT").write_bytes(bytes(400))
    with pytest.raises(InputError, match="100 values for 2 channels"):
        opened(path)


TRAIN = np.column_stack([evoked(), evoked(seed=1)]).round(3)
ONSETS = np.arange(150, 3900, 100)
PULSES_S = (ONSETS[:, None] / RATE_HZ + [0, 0.001]).ravel()
SPIKE2 = {f"x_Ch{c}": {"title": m, "interval": 0.0005, "values": TRAIN[:, c]} for c, m in enumerate(MUSCLES)}
CONTINUOUS = {
    "EEGLAB": eeglab(
        data=TRAIN.T * 1e3, pnts=4000, trials=1, xmin=0, event=structs(type=["stim"] * 38, latency=ONSETS + 1)
    ),
    "Spike2 text": spike2_text([(0, TRAIN)], PULSES_S),
    "Spike2 text that starts within a pulse": spike2_text([(0, TRAIN)], [0.001, *PULSES_S]),
    "Spike2 MAT": SPIKE2 | {"x_Ch3": {"title": "Stim", "times": PULSES_S, "level": [1, 0] * 38}},
    "Spike2 MAT, resting high": SPIKE2
    | {"x_Ch3": {"title": "Stim", "times": PULSES_S, "level": [0, 1] * 38}},
    "Spike2 MAT with one level": SPIKE2 | {"x_Ch3": {"title": "Stim", "times": PULSES_S, "level": 0}},
}


@pytest.mark.parametrize("form", CONTINUOUS)
def test_a_continuous_export_has_one_mark_for_each_stimulus(tmp_path, form):
    recording = opened(saved(tmp_path, CONTINUOUS[form]))
    assert (recording.sweeps, recording.info.labels, marks(recording)) == (0, MUSCLES, ONSETS.tolist())
    np.testing.assert_allclose(recording.emg_mv, TRAIN)


def test_trials_with_trains_are_blocks_unless_the_user_says_otherwise(tmp_path):
    trials = {"trial": cells(np.split(TRAIN.T, 4, axis=1)), "time": cells([np.arange(1000) / RATE_HZ] * 4)}
    path = saved(tmp_path, {"data": trials | {"label": cells(MUSCLES)}})
    recording = opened(path)
    assert (recording.sweeps, len(recording.emg_mv)) == (0, 4600)
    assert (opened(path, sweep_onset_ms=25).sweeps, recording.info.labels) == (4, MUSCLES)


def test_the_traces_of_a_test_without_stimuli_are_no_sweeps(tmp_path):
    recording = read(saved(tmp_path, natus(test="Needle EMG")))
    assert recording.sweeps == 0
    np.testing.assert_array_equal(recording.emg_mv[:140], CUBE[0])


def test_a_trigger_line_places_the_stimulus_in_each_sweep_unless_the_user_does(tmp_path):
    rows = []
    for n, sweep in enumerate(CUBE):
        late = np.pad(sweep, ((10 * (n % 3), 0), (0, 0)), "edge")
        times = np.arange(len(late))
        rows += np.column_stack([times / 2, late, 5 * (abs(times - 21 - 10 * (n % 3)) < 2)]).tolist()
    path = saved(tmp_path, lines([["time (ms)", *MUSCLES, "Trigger"], *rows]))
    assert_holds(read(path), CUBE)
    assert marks(read(path, sweep_onset_ms=5))[0] == marks(read(path))[0] - 10


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            columns(named("{m} sweep {n}")[:-1], cube=[*CUBE[:-1], CUBE[-1, :, 0]]),
            "12 of Soleus, 11 of Tibialis",
        ),
        (brainsight().replace("EMG Data", "EMG Latency"), "without EMG"),
        (natus().decode("utf-16").replace("<140>", "<150>"), "140 numbers in place of 150"),
        (spike2_text([(0, TRAIN)], []).replace("\n0.001\n", "\nx\n", 1), "Soleus has text among its values"),
    ],
    ids=["uneven", "Brainsight", "Natus", "Spike2"],
)
def test_an_export_that_is_not_whole_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, content))
