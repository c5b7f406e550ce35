"""Small files of each format, written by that format's own library where there is one."""

import struct

import numpy as np

from rtemg import Config, Output, Stimulus
from rtemg.core.stream import Chunk, Step, StreamInfo
from rtemg.files.formats.xdf import codec
from rtemg.store.recorder import Recorder

RATE_HZ = 2000
EMG_MV = np.random.default_rng(0).uniform(-1, 1, (2000, 2))
INFO = StreamInfo("bench", RATE_HZ, ("ta", "µ <force>"), ("mV", "unknown"))


def evoked(samples=4000, onsets=range(150, 3900, 100), sizes=None, seed=0, stretch=1.0):
    """Noise, and at each onset an artifact and an M wave of 2 mV times its size."""
    emg_mv, time_ms = np.random.default_rng(seed).normal(0, 0.01, samples), np.arange(60) / 2 / stretch
    for number, onset in enumerate(onsets):
        wave = -2.33 * (time_ms - 12) / 4 * np.exp(-(((time_ms - 12) / 4) ** 2))
        emg_mv[onset : onset + 60] += wave * (1 if sizes is None else sizes[number])
        emg_mv[onset : onset + 2] += (4, -3)
    return emg_mv


def table(path, columns, header=None, above=""):
    """A CSV file of the `columns`, by name. NaN is an empty cell."""
    rows = np.column_stack(list(columns.values())).tolist()
    lines = [",".join(f"{value:.15g}" for value in row).replace("nan", "") for row in rows]
    path.write_text(above + "\n".join([",".join(columns) if header is None else header, *lines]).lstrip("\n"))
    return path


def marks(recording):
    """The samples of its stimuli, from a trigger signal or from events."""
    if recording.trigger is None:
        return [stimulus.sample for stimulus in recording.stimuli]
    return np.flatnonzero(np.diff(recording.trigger.astype(int), prepend=0) > 0).tolist()


def text(path):
    rows = np.column_stack([np.arange(200) / RATE_HZ, EMG_MV[:200]])
    np.savetxt(path, rows, "%.4f", ",", header="time_s,a_mV,b_mV")


def wav(path):
    from scipy.io import wavfile

    wavfile.write(path, RATE_HZ, EMG_MV.astype(np.float32))


def npy(path):
    np.save(path, np.column_stack([np.arange(2000) / RATE_HZ, EMG_MV]))


def npz(path):
    np.savez_compressed(path, emg_mv=EMG_MV, fs=RATE_HZ, labels=["ta", "sol"])


def mat(path):
    from scipy.io import savemat

    savemat(path, {"rec": {"emg": EMG_MV.T * 1e3, "Fs": RATE_HZ, "unit": "uV", "labels": ["ta ", "sol"]}})


def edf(path, annotations=((0.25, "stim"), (0.5, "rest"), (0.75, "stim"))):
    import edfio

    kind, signal = (edfio.Bdf, edfio.BdfSignal) if path.suffix == ".bdf" else (edfio.Edf, edfio.EdfSignal)
    signals = [
        signal(x * 1e3, RATE_HZ, label=f"EMG {i}", physical_dimension="uV") for i, x in enumerate(EMG_MV.T)
    ]
    signals.append(signal(np.arange(100.0), 100, label="knee", physical_dimension="deg"))
    notes = [edfio.EdfAnnotation(onset_s, None, words) for onset_s, words in annotations]
    kind(signals, data_record_duration=0.5, annotations=notes).write(path)


def c3d(path):
    import ezc3d

    trial = ezc3d.c3d()
    for group, rate_hz, labels in (("POINT", 100, ["heel"]), ("ANALOG", RATE_HZ, ["EMG1", "EMG2"])):
        trial["parameters"][group]["RATE"]["value"] = [rate_hz]
        trial["parameters"][group]["LABELS"]["value"] = labels
    trial["parameters"]["ANALOG"]["UNITS"]["value"] = ["V", "V"]
    trial["data"]["points"], trial["data"]["analogs"] = np.ones((4, 1, 100)), EMG_MV.T[None] / 1e3
    trial.write(str(path))


def lsl_xdf(path, lost=slice(0)):
    """As LabRecorder writes: EMG and markers on clocks 50 s apart. Markers fall on samples 500 and 1500."""

    def header(stream, *values):
        names = ("name", "type", "channel_count", "nominal_srate", "channel_format", "desc")
        return codec.encode_xml(codec.Tag.STREAM_HEADER, dict(zip(names, values, strict=True)), stream)

    channels = {"channels": {"channel": [{"label": name, "unit": "microvolts"} for name in ("ta", "sol")]}}
    rows = np.delete(np.arange(2000), lost)
    samples = [(100 + row / RATE_HZ, (EMG_MV[row] * 1e3).astype("<f4").tobytes()) for row in rows]
    parts = [
        codec.MAGIC + codec.encode_xml(codec.Tag.FILE_HEADER, {"version": "1.0"}),
        header(7, "amp", "EMG", 2, RATE_HZ, "float32", channels),
        header(9, "StimMarkers", "Markers", 1, 0, "string", ""),
        codec.encode(codec.Tag.CLOCK_OFFSET, struct.pack("<dd", 100, -10), 7),
        codec.encode(codec.Tag.CLOCK_OFFSET, struct.pack("<dd", 50, 40), 9),
        *(codec.encode_stamped(7, samples[start : start + 300]) for start in range(0, len(samples), 300)),
        codec.encode_stamped(9, [(50.25, codec.encode_string("on")), (50.75, codec.encode_string("on"))]),
    ]  # fmt: skip
    path.write_bytes(b"".join(parts))


def chunks():
    """Every kind of thing that a source can hand the engine."""
    emg = EMG_MV[:40].copy()
    emg[22:26] = np.nan
    return [
        Chunk(emg[:10]),
        Chunk(emg[10:20], np.arange(10) == 3, (Stimulus(13, 20.0, 300.0),)),
        Chunk(emg[:0], None, (Stimulus(21),)),
        Chunk(emg[20:30], np.zeros(10, bool), (Stimulus(33),), new_reference=True),
        Chunk(emg[30:]),
    ]


def steps(source):
    start, nothing = 0, Output(np.empty((0, 2)), np.empty((0, 2), bool), ())
    for chunk in source:
        yield Step(start, chunk, 0, nothing)
        start += len(chunk.emg_mv)


def own_xdf(path, notes=()):
    errors = []
    recorder = Recorder(path, INFO, Config(RATE_HZ, 2, fill="zero", m_window_ms=(2, 20)), errors.append)
    for step in steps(chunks()):
        recorder.publish(step)
    for note in notes:
        recorder.note(note)
    recorder.close()
    assert not errors


WRITERS = {
    "a.csv": text, "a.wav": wav, "a.npy": npy, "a.npz": npz, "a.mat": mat, "a.edf": edf, "a.bdf": edf,
    "a.c3d": c3d, "a.xdf": lsl_xdf, "own.xdf": own_xdf,
}  # fmt: skip


def long_file(path, emg_mv, rate_hz=RATE_HZ):
    """`emg_mv` in one of the formats that are read in pieces."""
    labels = tuple(f"emg{channel}" for channel in range(emg_mv.shape[1]))
    if path.suffix == ".csv":
        np.savetxt(path, emg_mv, "%.4f", ",", header=",".join(labels))
    elif path.suffix == ".npy":
        np.save(path, emg_mv)
    elif path.suffix == ".wav":
        from scipy.io import wavfile

        wavfile.write(path, rate_hz, emg_mv.astype(np.float32))
    elif path.suffix == ".edf":
        import edfio

        edfio.Edf(
            [edfio.EdfSignal(x, rate_hz, label=name) for x, name in zip(emg_mv.T, labels, strict=True)]
        ).write(path)
    else:
        info, errors = StreamInfo("long", rate_hz, labels, ("mV",) * len(labels)), []
        recorder = Recorder(path, info, Config(rate_hz, len(labels)), errors.append)
        for step in steps(Chunk(emg_mv[start : start + 100]) for start in range(0, len(emg_mv), 100)):
            recorder.publish(step)
        recorder.close()
        assert not errors
    return path
