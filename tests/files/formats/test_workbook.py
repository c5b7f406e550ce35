"""Workbooks as people lay them out."""

import contextlib
import datetime
import sys
import zipfile

import numpy as np
import pytest

from rtemg import InputError, analyze
from rtemg.files import read
from rtemg.files.formats import workbook
from tests.files.formats.writers import rows_of, xlsx
from tests.files.samples import EMG_MV, RATE_HZ, evoked

TIME_S, TA, SOL = np.arange(200) / RATE_HZ, *EMG_MV[:200].T
TABLE = rows_of({"Time (s)": TIME_S, "TA (mV)": TA, "SOL (mV)": SOL})
TIME_MS, DOSES, SIZES = 1e3 * TIME_S - 20, [10, 12.5, 15, 20], [0.25, 0.5, 0.75, 1]
SWEEPS = [evoked(200, [40], [size], seed) for seed, size in enumerate(SIZES)]


@pytest.fixture
def opened(tmp_path, monkeypatch):
    """Writes these sheets and reads them, without the child process that takes most of the time."""

    @contextlib.contextmanager
    def unpacked(module, path):
        yield tmp_path, workbook.unpack(path, tmp_path)

    monkeypatch.setattr(workbook, "unpacked", unpacked)
    return lambda sheets, **options: read(xlsx(tmp_path / "a.xlsx", sheets), **options)


def assert_whole(recording):
    info = recording.info
    assert (info.labels, info.units, info.sample_rate_hz) == (("TA", "SOL"), ("mV", "mV"), RATE_HZ)
    np.testing.assert_allclose(recording.emg_mv, EMG_MV[:200])


def assert_sweeps(recording, doses, sizes):
    pulses = analyze(recording).pulses
    np.testing.assert_array_equal([pulse.current_ma for pulse in pulses], doses)
    np.testing.assert_allclose([pulse.amplitude_mv for pulse in pulses], 2 * np.array(sizes), rtol=0.12)


def xls(path):
    import xlwt

    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, cells in enumerate(TABLE):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(str(path))


def ods(path):
    import pandas as pd

    pd.DataFrame(TABLE[1:], columns=TABLE[0]).to_excel(path, engine="odf", index=False)


def text(path):
    path.write_text("\n".join("\t".join(map(str, row)) for row in TABLE))


def test_a_workbook_is_read_in_a_process_of_its_own_whatever_its_name(tmp_path):
    assert_whole(read(xlsx(tmp_path / "...csv")))


@pytest.mark.parametrize(("name", "write"), [("a.xls", xls), ("a.ods", ods), ("text.xls", text)])
def test_other_kinds_of_workbook_read_the_same(tmp_path, opened, name, write):
    write(tmp_path / name)
    assert_whole(read(tmp_path / name))


START = datetime.datetime(2024, 5, 6, 12)
BARE = rows_of({"TA": TA, "SOL": SOL})
LAYOUTS = {
    "title rows": {"a": [["Subject 4"], ["Date", START], [], *TABLE, [], ["Mean", 0.1, 0.2]]},
    "a margin": {"a": [[], [], *([None, None, *row] for row in TABLE)]},
    "a row of units": {"a": [["Time", "TA", "SOL"], ["s", "mV", "mV"], *TABLE[1:]]},
    "breaks in names": {"a": [["Time\n(s)", "TA\n(mV)", "SOL\n(mV)"], *TABLE[1:]]},
    "numbers as text": {"a": [[row[0], *(str(x).replace(".", ",") for x in row[1:])] for row in TABLE]},
    "all in one column": {"a": [[";".join(map(str, row))] for row in TABLE]},
    "remarks beside": {
        "a": [BARE[0], [*BARE[1], None, "Sample rate (Hz)", 2000], [*BARE[2], None, "Unit", "mV"], *BARE[3:]]
    },
    "a sheet of remarks": {"Info": [["Sampling rate", "2 kHz"], ["Unit", "mV"]], "Data": BARE, "Sheet3": []},
    "the stimulator's rate": {"Info": [["Frequency", 30]], "Data": TABLE},
    "a summary first": {"Results": rows_of({"n": np.arange(12), "SOL (mV)": TA[:12]}), "Raw": TABLE},
    "a hidden sheet": {"hidden old": rows_of({"time": TIME_S, "EMG": TA}), "new": TABLE},
    "a table that goes on": {"Sheet1": TABLE[:121], "Sheet2": TABLE[121:]},
    "a sheet for each muscle": {
        name: rows_of({"Time (s)": TIME_S, "EMG (mV)": x}) for name, x in (("TA", TA), ("SOL", SOL))
    },
    "other signals on each sheet": {
        "a": rows_of({"Time (s)": TIME_S, "TA (mV)": TA}),
        "b": rows_of({"Time (s)": TIME_S, "SOL (mV)": SOL}),
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_table_is_found_in_any_layout(opened, layout):
    assert_whole(opened(LAYOUTS[layout]))


def test_a_slower_sheet_of_force_is_kept_beside_the_emg(opened):
    recording = opened(
        {"Force": rows_of({"Time (s)": TIME_S[::4], "Value (N)": TIME_S[::4] ** 2}), "EMG": TABLE}
    )
    assert_whole(recording)
    assert (recording.info.other_labels, recording.info.other_units) == (("Force",), ("N",))
    np.testing.assert_allclose(recording.other[:196, 0], TIME_S[:196] ** 2, atol=2e-6)


@pytest.mark.parametrize("names", [("Pre", "Post"), ("EMG before", "EMG after"), ("Subject 1", "Subject 2")])
def test_separate_recordings_are_not_pooled_and_each_can_be_chosen(opened, names):
    sheets = {names[0]: TABLE, names[1]: rows_of({"Time (s)": TIME_S, "TA (mV)": SOL, "SOL (mV)": TA})}
    assert_whole(first := opened(sheets))
    assert first.notes == [f"Sheets not read: {names[1]}. To read one, give its name in --channels."]
    np.testing.assert_allclose(opened(sheets, channels=names[1]).emg_mv[:, 0], SOL)
    np.testing.assert_allclose(opened(sheets, channels=f"{names[1].lower()},SOL").emg_mv, TA[:, None])


def curve(gain=1):
    return rows_of(
        {"Time (ms)": TIME_MS} | {f"{dose} mA": gain * x for dose, x in zip(DOSES, SWEEPS, strict=True)}
    )


def test_sweeps_may_be_the_columns_of_a_sheet(opened):
    assert_sweeps(opened({"curve": [["Recruitment"], [], *curve()]}), DOSES, np.c_[SIZES])


def test_each_muscle_may_have_a_sheet_of_sweeps(opened):
    recording = opened({"Soleus": curve(), "Tibialis": curve(0.5)})
    assert recording.info.labels == ("Soleus", "Tibialis")
    assert_sweeps(recording, DOSES, np.outer(SIZES, [1, 0.5]))
    assert opened({"Soleus": curve(), "Tibialis": curve(0.5)}, channels="tibialis").info.labels == (
        "Tibialis",
    )


@pytest.mark.parametrize("name", ["{dose} mA", "Sweep {number}", "Sheet{number}"])
def test_each_sweep_may_have_a_sheet(opened, name):
    sheets = {
        name.format(dose=dose, number=number): rows_of({"Time (ms)": TIME_MS, "TA": x, "SOL": x / 2})
        for number, (dose, x) in enumerate(zip(DOSES, SWEEPS, strict=True), 1)
    }
    recording = opened({"Notes": [["Subject", 4]]} | sheets)
    assert_sweeps(recording, DOSES if "mA" in name else [np.nan] * 4, np.outer(SIZES, [1, 0.5]))


def test_each_sheet_may_state_its_dose_above_its_table(opened):
    sheets = {
        f"Sweep {number}": [["Current (mA)", dose], [], *rows_of({"Time (ms)": TIME_MS, "SOL": x})]
        for number, (dose, x) in enumerate(zip(DOSES, SWEEPS, strict=True), 1)
    }
    assert_sweeps(opened(sheets), DOSES, np.c_[SIZES])


def test_each_dose_may_have_a_sheet_of_repeats(opened):
    sheets = {
        f"{dose}mA": rows_of({"Time (ms)": TIME_MS, "Sweep 1": x, "Sweep 2": x})
        for dose, x in zip(DOSES, SWEEPS, strict=True)
    }
    assert_sweeps(opened(sheets), np.repeat(DOSES, 2), np.c_[np.repeat(SIZES, 2)])


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"a": []}, "all its sheets are empty"),
        ({"a": [["some", "words"]] * 99, "b": TABLE[:20]}, "sheet 'a': it holds no rows of numbers"),
        ({"TA": curve(), "SOL": [row[:-1] for row in curve()]}, "do not hold the same sweeps"),
    ],
)
def test_what_cannot_be_read_is_named(opened, sheets, message):
    with pytest.raises(InputError, match=message):
        opened(sheets)


def test_a_cut_workbook_an_archive_and_a_missing_library_are_named(tmp_path, opened, monkeypatch):
    path = xlsx(tmp_path / "a.xlsx")
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="damaged, has a password or is no workbook"):
        read(path)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "1,2")
    with pytest.raises(InputError, match=r"an archive .* unpack it"):
        read(tmp_path / "a.zip")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(InputError, match=r"rtemg\[formats\]"):
        read(path)
