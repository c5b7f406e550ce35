"""Text as people save it gives the same samples as a clean file."""

import re

import numpy as np
import pytest

from rtemg import InputError
from rtemg.files import read
from tests.files.samples import marks

EMG_MV = np.random.default_rng(0).normal(0, 0.5, (300, 2)).round(4)
ROWS = [f"{row / 2000:.4f},{a:.4f},{b:.4f}" for row, (a, b) in enumerate(EMG_MV)]
HEADER = "time (s),Biceps (mV),Triceps (mV)"


def table(header=HEADER, rows=ROWS):
    return "\n".join([header, *rows]).lstrip("\n") + "\n"


def european(text, delimiter=";"):
    return text.replace(",", delimiter).replace(".", ",")


def saved(tmp_path, content, **options):
    path = tmp_path / "emg.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read(path, **options)


def with_times(times, name="time_s"):
    return table(f"{name},emg_mV", [f"{time},{row % 7 - 3.5}" for row, time in enumerate(times)])


MICROVOLTS = table(
    "time (s),Biceps (µV),Triceps (µV)",
    [f"{row / 2000:.4f},{a * 1e3:.1f},{b * 1e3:.1f}" for row, (a, b) in enumerate(EMG_MV)],
)
SAME = {
    "clean": table(),
    **{
        name: MICROVOLTS.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850")
    },
    "crlf": table().replace("\n", "\r\n"),
    "cr": table().replace("\n", "\r"),
    "semicolons": european(table()),
    "tabs and decimal commas": european(table(), "\t"),
    "quoted decimal commas": table(rows=[",".join(f'"{european(c)}"' for c in r.split(",")) for r in ROWS]),
    "spaces": table().replace(",", "   "),
    "comma and space": table().replace(",", ", "),
    "title": "Subject 12, left arm\nDate: 2024-03-01\n\n" + table(),
    "numbers above the header": "2000,2,1\n1,2,3\n" + table(),
    "a time column for each signal": table(
        "A Time Series (s), Biceps (mV), B Time Series (s), Triceps (mV), ACC Time Series (s), ACC (G)",
        [
            f"{n / 2000}, {a}, {n / 2000}, {b}, " + (f"{n / 100}, {a}" if n < 15 else ", ")
            for n, (a, b) in enumerate(EMG_MV)
        ],
    ),
    "padded title": "Subject 12,,\n,,\n" + table(),
    "unit row": table("time,Biceps,Triceps\ns,mV,mV"),
    "bracketed unit row": table("time,Biceps,Triceps\n[s],[mV],[mV]"),
    "placeholder unit row": table(HEADER + "\ns,-,-"),
    "unit remark": "Unit: mV\n" + table("time,Biceps,Triceps"),
    "units above the names": "s,mV,mV\n" + table("time,Biceps,Triceps"),
    "a keyed row of units": "Units,mV,mV\nGain,1000,1000\n" + table("time,Biceps,Triceps"),
    "a keyed row below the names": table("time,Biceps,Triceps\nType,surface,surface\nUnit,mV,mV"),
    "a list of channels": "Channel 1: Biceps (mV)\nChannel 2: Triceps (mV)\n" + table("time,Biceps,Triceps"),
    "keys over values": '"type","frequency","count","units"\n"record",2000,300,"mV"\n\n'
    + table('"time","Biceps","Triceps"'),
    "a name for a column that is never filled": table(HEADER + ",Comment"),
    "names for the first columns only": table(rows=[row + ",0,0" for row in ROWS]),
    "LabVIEW": "LabVIEW Measurement,\nY_Unit_Label,mV,mV,\nDelta_X,0.0005,0.0005,\n***End_of_Header***,,,\n"
    + table("X_Value,Biceps,Triceps,Comment", [row[6:] for row in ROWS]),
    "serial plotter": table(
        "Ready",
        [f"t:{n * 500}us,Biceps:{a} mV,Triceps:{b} mV".replace("us", "") for n, (a, b) in enumerate(EMG_MV)],
    ),
    "serial monitor": table(
        "", [f"12:00:00.000 -> {HEADER}", *(f"12:00:00.{n // 60 * 30:03} -> {r}" for n, r in enumerate(ROWS))]
    ),
    "a space in the unit": table(HEADER.replace("mV", "m V")),
    "a keyed row of names": "Rate:,2000\nNames:,Biceps,Triceps\nUnits:,mV,mV\n"
    + table("", [r[7:] for r in ROWS]),
    "upper case": table("TIME (S),Biceps (MV),Triceps (MV)"),
    "commented header": "# " + table(),
    "blank lines": table().replace("\n", "\n\n"),
    "empty rows": table(rows=[*ROWS[:50], ",,", *ROWS[50:], ",,"]),
    "closing delimiter": table().replace("\n", ",\n"),
    "closing delimiter on rows only": table(rows=[row + "," for row in ROWS]),
    "repeated header": table(rows=[*ROWS[:50], HEADER, *ROWS[50:]]),
    "footer": table() + "Mean,0.1,0.2\nExported by the amplifier\n",
    "row numbers": table("," + HEADER, [f"{number},{row}" for number, row in enumerate(ROWS)]),
    "text column": table("subject," + HEADER, [f"S1,{row}" for row in ROWS]),
    "ms": table("t_ms,Biceps (mV),Triceps (mV)", [f"{n / 2}{row[6:]}" for n, row in enumerate(ROWS)]),
    "ms unsaid": table("time,Biceps (mV),Triceps (mV)", [f"{n / 2}{row[6:]}" for n, row in enumerate(ROWS)]),
    "clock times": table(rows=[f"12:30:0{row}" for row in ROWS]),
    "rate remark": "Sampling rate: 2 kHz\n" + table(HEADER[9:], [row[7:] for row in ROWS]),
    "rate row": table("Biceps (mV),Triceps (mV)\n2000 Hz,2000 Hz\n0.0005 s,0.0005 s", [r[7:] for r in ROWS]),
    "a rate with a point for thousands": "Sampling rate: 2.000 Hz\n" + table(),
    "the same among decimal commas": "Fs: 2.000 Hz\n" + european(table(HEADER[9:], [r[7:] for r in ROWS])),
    "a rate in kHz with a comma": "Fs: 2,000 kHz\n" + table(HEADER[9:], [row[7:] for row in ROWS]),
    "a rate with a space": "Fs: 2\u00a0000 Hz\n" + table(HEADER[9:], [row[7:] for row in ROWS]),
    "a rate with both marks": "Fs: 2.000,0 Hz\n" + table(HEADER[9:], [row[7:] for row in ROWS]),
    "keys over a rate with a point": "type,frequency,units\nrecord,2.000,mV\n\n"
    + table("time,Biceps,Triceps"),
    "each time column after its signal": table(
        "ACC (G), ACC Time Series (s), Biceps (mV), X (s), Triceps (mV), X (s)",
        [
            (f"{a}, {n / 100}" if n < 15 else ", ") + f", {a}, {n / 2000}, {b}, {n / 2000}"
            for n, (a, b) in enumerate(EMG_MV)
        ],
    ),
    "time columns apart from their signals": table(
        "Biceps Time Series (s), Triceps Time Series (s), ACC Time (s), Biceps (mV), Triceps (mV), ACC (G)",
        [f"{n / 2000}, {n / 2000}, {n / 100}, {a}, {b}, {a}" for n, (a, b) in enumerate(EMG_MV)],
    ),
    "a serial monitor in quotes": table(
        "", [f'"12:00:00.000 -> {line}"'.replace(",", '","') for line in (HEADER, *ROWS)]
    ),
    "a serial plotter in quotes": table(
        "", [f'"t:{n * 500}","Biceps:{a} mV","Triceps:{b} mV"' for n, (a, b) in enumerate(EMG_MV)]
    ),
    "each line in quotes": table(f'"{HEADER}"', [f'"{row}"' for row in ROWS]),
    "LabVIEW with decimal commas": european(
        "LabVIEW Measurement,\nY_Unit_Label,mV,mV,\nDelta_X,0.0005,0.0005,\n***End_of_Header***,,,\n"
        + table("X_Value,Biceps,Triceps,Comment", [row[6:] for row in ROWS]),
        "\t",
    ),
    "typeset minus": table().replace("-", "−"),
    "negatives in brackets": re.sub(r"-([\d.]+)", r"(\1)", table()),
    "first time missing": table(rows=["#DIV/0!" + ROWS[0][6:], *ROWS[1:]]),
    "first time damaged": table(rows=["about " + ROWS[0], *ROWS[1:]]),
    "BIOPAC": "a.acq\n0.5 msec/sample\n2 channels\nBiceps\nmV\nTriceps\nmV\nmilliSec,CH1,CH2,\n,300,300,\n"
    + table("", [f"{n / 2}{row[6:]}," for n, row in enumerate(ROWS)]),
    "Vicon": "Devices\n2000\n,,Trigno - EMG\nFrame,Sub Frame,Biceps,Triceps\n,,mV,mV\n"
    + table("", [f"{n // 20 + 1},{n % 20}{row[6:]}" for n, row in enumerate(ROWS)])
    + "\nTrajectories\n100\nFrame,Sub Frame,X,Y\n1,0,5.5,6.5\n",
}


@pytest.mark.parametrize("form", SAME)
def test_every_way_of_saving_gives_the_same_recording(tmp_path, form):
    recording = saved(tmp_path, SAME[form])
    assert recording.info.sample_rate_hz == 2000
    assert recording.info.labels == ("Biceps", "Triceps")
    assert recording.info.units == ("mV", "mV")
    np.testing.assert_allclose(recording.emg_mv, EMG_MV, atol=1e-12)


@pytest.mark.parametrize("header", ["", "0,1,2", "My first experiment"])
def test_a_table_without_names_keeps_its_first_row_and_leaves_out_its_time(tmp_path, header):
    recording = saved(tmp_path, table(header))
    assert (recording.info.sample_rate_hz, recording.info.units) == (2000, ("unknown", "unknown"))
    np.testing.assert_array_equal(recording.emg_mv, EMG_MV)


@pytest.mark.parametrize("header", ["", "emg"])
def test_one_column_with_decimal_commas_is_not_two_columns(tmp_path, header):
    text = table(header, [european(str(value)) for value in EMG_MV[:, 0]])
    np.testing.assert_array_equal(saved(tmp_path, text, sample_rate_hz=2000).emg_mv, EMG_MV[:, :1])


@pytest.mark.parametrize(
    ("rate_hz", "form", "start_s"),
    [(2048, ".3f", 0), (1259.26, ".4f", 0), (10_000, ".3f", 0), (3000, ".6g", 98), (4000, ".6f", 1.7e9)],
)
def test_rounded_time_stamps_give_the_rate_and_no_gaps(tmp_path, rate_hz, form, start_s):
    recording = saved(tmp_path, with_times(format(start_s + row / rate_hz, form) for row in range(40_000)))
    assert recording.info.sample_rate_hz == pytest.approx(rate_hz, rel=1e-6)
    assert recording.emg_mv.shape == (40_000, 1)


def test_jittered_time_stamps_give_no_gaps(tmp_path):
    times_s = np.arange(20_000) / 2000 + np.random.default_rng(0).uniform(0, 1e-3, 20_000)
    recording = saved(tmp_path, with_times(np.sort(times_s)))
    assert recording.info.sample_rate_hz == 2000
    assert len(recording.emg_mv) == 20_000


@pytest.mark.parametrize(
    ("form", "lost"),
    [
        (".7f", [3, 500, 502, 8191, 8192, *range(30_000, 30_400), 49_997]),
        (".7f", list(range(7, 49_990, 20))),
        (".3f", list(range(9000, 9040))),
    ],
)
def test_a_jump_in_time_becomes_a_gap_of_the_right_length(tmp_path, form, lost):
    rows = np.setdiff1d(np.arange(50_000), lost)
    recording = saved(tmp_path, with_times(format(row / 2048, form) for row in rows))
    assert recording.info.sample_rate_hz == 2048
    assert np.flatnonzero(np.isnan(recording.emg_mv)).tolist() == lost


def test_a_sample_counter_shows_lost_rows_but_gives_no_rate(tmp_path):
    text = with_times([*range(100), *range(105, 300)], "sample")
    with pytest.raises(InputError, match="--sample-rate"):
        saved(tmp_path, text)
    assert np.flatnonzero(np.isnan(saved(tmp_path, text, sample_rate_hz=1000).emg_mv)).tolist() == [
        *range(100, 105)
    ]


def test_an_absurd_leap_in_time_adds_only_a_short_gap_and_says_so(tmp_path):
    recording = saved(tmp_path, with_times([row / 1000 + (1e9 if row >= 200 else 0) for row in range(400)]))
    assert len(recording.emg_mv) == 500
    assert "later times differ" in recording.notes[-1]


@pytest.mark.parametrize("cell", ["", "NaN", "NA", "#N/A", "inf", "1.#QNAN", "oops"])
def test_a_missing_value_is_a_gap_in_its_channel_alone(tmp_path, cell):
    rows = [*ROWS[:100], f"0.0500,{cell},0.25", *ROWS[101:]]
    recording = saved(tmp_path, table(rows=rows))
    assert np.argwhere(np.isnan(recording.emg_mv)).tolist() == [[100, 0]]
    assert ("line 102" in "".join(recording.notes)) == (cell == "oops")


def test_a_damaged_first_value_is_not_taken_for_the_name_of_its_column(tmp_path):
    recording = saved(tmp_path, table("emg", ["about 0.25", *map(str, EMG_MV[1:, 0])]), sample_rate_hz=2000)
    assert recording.info.labels == ("emg",)
    np.testing.assert_array_equal(recording.emg_mv[:, 0], [np.nan, *EMG_MV[1:, 0]])


COUNTS = 512 + (40 * EMG_MV[:, :1]).astype(int)


@pytest.mark.parametrize(
    ("header", "cell"), [("micros,emg", "about 0"), ("micros,emg", "start"), ("", "at 0")]
)
def test_a_word_in_the_first_time_cell_of_whole_numbers_costs_neither_row_nor_names(tmp_path, header, cell):
    rows = [f"{1000 * n or cell},{count}" for n, (count,) in enumerate(COUNTS)]
    recording = saved(tmp_path, table(header, rows), sample_rate_hz=None if header else 1000)
    assert (recording.info.labels, recording.info.sample_rate_hz) == (("emg" if header else "ch2",), 1000)
    np.testing.assert_array_equal(recording.emg_mv, COUNTS)


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize(
    ("name", "times"), [("millis", range(900, 1200)), ("micros", range(900_000, 1_200_000, 1000))]
)
def test_whole_numbers_may_have_their_thousands_marked(tmp_path, mark, name, times):
    rows = [f"{time:,};{count}".replace(",", mark) for time, (count,) in zip(times, COUNTS, strict=True)]
    recording = saved(tmp_path, table(f"{name};emg", rows))
    assert recording.info.sample_rate_hz == 1000
    np.testing.assert_array_equal(recording.emg_mv, COUNTS)


def test_a_row_whose_values_may_have_moved_is_a_gap(tmp_path):
    recording = saved(tmp_path, table(rows=[*ROWS[:100], "0.0500,0,25,0.5", *ROWS[101:]]))
    assert np.argwhere(np.isnan(recording.emg_mv)).tolist() == [[100, 0], [100, 1]]
    assert "too many cells" in recording.notes[-1]


@pytest.mark.parametrize(
    ("names", "emg"),
    [
        ("ta_g,sol_d,force_N,knee_angle,current_ma", ("ta_g", "sol_d")),
        ("EMG1,AUX,ECG,soleus,Acc X", ("EMG1", "soleus")),
        ("left (uV),right (uV),Fz (N),stim_amplitude,Temp", ("left", "right")),
        ("stim_side,ctrl_side,force,torque,load", ("stim_side", "ctrl_side")),
        ("emg,emg,pulse_width_us,marker,frame", ("emg", "emg #2")),
    ],
)
def test_columns_that_are_not_emg_are_left_out(tmp_path, names, emg):
    values = np.random.default_rng(0).normal(size=(50, 5))
    rows = [",".join(map(str, [row / 1000, *cells])) for row, cells in enumerate(values)]
    recording = saved(tmp_path, table("t," + names, rows))
    assert recording.info.labels == emg
    assert recording.trigger_name is None
    left = set(names.split(",")) - set(recording.info.other_labels) - {"current_ma"}
    assert ("Not analysed" in "".join(recording.notes)) == (len(left) > len(emg))


@pytest.mark.parametrize(("name", "rest", "active"), [("Trigger", 0, 1), ("TTL (V)", 5, 0), ("", 0, 1)])
def test_a_trigger_column_marks_the_stimuli(tmp_path, name, rest, active):
    rows = [f"{row},{active if number % 100 in (50, 51) else rest}" for number, row in enumerate(ROWS)]
    text = table(f"{HEADER},{name}", rows)
    recording = saved(tmp_path, text)
    assert recording.emg_mv.shape == (300, 2)
    assert np.flatnonzero(np.diff(recording.trigger.astype(int), prepend=0) > 0).tolist() == [50, 150, 250]
    assert saved(tmp_path, text, trigger="none").trigger is None


def test_the_users_choices_replace_the_files(tmp_path):
    recording = saved(tmp_path, table(), channels="triceps", sample_rate_hz=4000, unit="V")
    assert (recording.info.labels, recording.info.sample_rate_hz) == (("Triceps",), 4000)
    np.testing.assert_array_equal(recording.emg_mv, EMG_MV[:, 1:] * 1000)
    assert len([note for note in recording.notes if "as asked" in note]) == 2


@pytest.mark.parametrize("banner", ["=~=~= PuTTY log 2024.01.01 =~=~=", "Ready", "EMG logger v2"])
@pytest.mark.parametrize("first", [np.arange(5000, 5300), 512 + (40 * EMG_MV[:, 1]).astype(int)])
def test_two_whole_numbers_under_a_banner_are_two_columns(tmp_path, banner, first):
    second = 512 + (40 * EMG_MV[:, 0]).astype(int)
    text = table(banner, [f"{a},{b}" for a, b in zip(first, second, strict=True)])
    np.testing.assert_array_equal(saved(tmp_path, text, sample_rate_hz=1000).emg_mv[:, -1], second)


def test_volts_about_the_middle_of_a_converter_keep_their_decimal_comma(tmp_path):
    volts = (2.5 + EMG_MV[:, 0] / 10).round(3)
    recording = saved(tmp_path, table("emg (V)", [european(f"{v:.3f}") for v in volts]), sample_rate_hz=1000)
    np.testing.assert_allclose(recording.emg_mv[:, 0], volts * 1000)


def test_sensors_with_like_signals_are_told_apart_by_the_row_above(tmp_path):
    header = (
        "Left (7), , Right (8)\nmode: 1, , mode: 2\nEMG Time (s), EMG (mV), EMG Time (s), EMG (mV)\n"
        ", 2000 Hz, , 2000 Hz, , Event, Time (s)"
    )
    rows = [f"{n / 2000}, {a}, {n / 2000}, {b}, " + ", go, 0.1" * (n < 2) for n, (a, b) in enumerate(EMG_MV)]
    recording = saved(tmp_path, table(header, rows))
    assert (recording.info.labels, recording.info.units) == (
        ("Left (7): EMG", "Right (8): EMG"),
        ("mV", "mV"),
    )
    np.testing.assert_array_equal(recording.emg_mv, EMG_MV)


@pytest.mark.parametrize("closing", ["", ","])
def test_a_lone_column_of_values_takes_its_name_and_unit_from_the_record_above(tmp_path, closing):
    above = "type,name,frequency,units\nsignal,RT SOLEUS,2000,uV\ntime,value"
    recording = saved(
        tmp_path, table(above, [row.rpartition(",")[0] for row in ROWS]).replace("\n", closing + "\n")
    )
    assert recording.info.labels == ("RT SOLEUS",)
    np.testing.assert_allclose(recording.emg_mv, EMG_MV[:, :1] / 1000)


def test_a_header_in_json_names_the_columns_and_their_sensors(tmp_path):
    header = '# {"a": {"column": ["nSeq", "A1", "A2"], "label": ["A1", "A2"], "sensor": ["ECG", "EMG"], '
    rows = [f"{n % 16}\t{a}\t{b}" for n, (a, b) in enumerate(EMG_MV)]
    recording = saved(tmp_path, table(header + '"sampling rate": 1000}}\n# EndOfHeader', rows))
    assert (recording.info.labels, recording.info.sample_rate_hz) == (("A2",), 1000)


@pytest.mark.parametrize(
    ("rest", "mark"), [(",", ",1"), ("", ",1"), (",", ",x"), ("", ",pulse 7"), (",NaN", ",5")]
)
def test_a_trigger_column_may_be_empty_between_its_marks(tmp_path, rest, mark):
    rows = [row + (mark if number % 100 == 2 else rest) for number, row in enumerate(ROWS)]
    recording = saved(tmp_path, table(HEADER + ",Trigger", rows))
    np.testing.assert_array_equal(recording.emg_mv, EMG_MV)
    assert marks(recording) == [2, 102, 202]


def test_labcharts_comments_can_be_the_trigger(tmp_path):
    said = {40: "\t#* shock", 90: "\t#1 moved", 240: "\t#* moved #* shock"}
    rows = [row.replace(",", "\t") + said.get(number, "") for number, row in enumerate(ROWS)]
    text = table("Interval=\t0.0005 s\nChannelTitle=\tA\tB\nRange=\t2.000 mV\t2.000 mV", rows)
    recording = saved(tmp_path, text, trigger="shock")
    np.testing.assert_array_equal(recording.emg_mv, EMG_MV)
    assert marks(recording) == [40, 240]
    assert "one of comments, shock, moved, give --trigger" in saved(tmp_path, text).notes[0]


def test_a_damaged_line_of_a_plotter_is_a_gap(tmp_path):
    rows = [f"a:{a},b:{b}" for a, b in EMG_MV]
    recording = saved(
        tmp_path, table("", [*rows[:9], "a:0.x,b:1", "Battery low", *rows[10:]]), sample_rate_hz=1000
    )
    np.testing.assert_array_equal(recording.emg_mv, np.where(np.arange(300)[:, None] == 9, np.nan, EMG_MV))


def test_labchart_blocks_in_another_unit_are_not_mixed_in(tmp_path):
    def block(unit):
        rows = [row.replace(",", "\t") for row in ROWS]
        return table(
            f"Interval=\t0.0005 s\nChannelTitle=\tEMG 1\tEMG 2\nRange=\t2.000 {unit}\t2.000 mV", rows
        )

    recording = saved(tmp_path, block("mV") + block("mV") + block("V"))
    np.testing.assert_array_equal(recording.emg_mv, np.vstack([EMG_MV, np.full((200, 2), np.nan), EMG_MV]))
    assert "not read: line 607" in "".join(recording.notes)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (HEADER, {}, "no rows of numbers"),
        (table("a,b", [row[7:] for row in ROWS]), {}, "--sample-rate"),
        (table(), {"channels": ["Bicep"]}, r"did you mean Biceps\?.*Triceps"),
        (table(), {"channels": "Biceps,biceps"}, "twice"),
        (table(), {"trigger": "ttl"}, "no trigger 'ttl'"),
        (table(), {"unit": "furlong"}, "V, mV, uV"),
        (table(), {"sample_rate_hz": -1}, "above 0"),
        (table(rows=[row + " mV" for row in ROWS]), {}, "units in the header"),
        (table("Board is ready", [f"2,{500 + n % 9}" for n in range(99)]), {}, "two columns or one number"),
        (table("t;emg", [f"{n / 2000};0,{n}" for n in range(99)]), {}, "mixes decimal points and commas"),
        (table("t,channel,emg", [f"{n // 2 / 2000},{n % 2},0.{n}" for n in range(99)]), {}, "stacks"),
        ("1" * 400_000, {}, "a line is longer"),
        (table(",".join(f"ch{n}" for n in range(3000)), ["1," * 2999 + "1"] * 9), {}, "1 to 2048"),
        (b"\x1f\x8brest", {}, "unpack it"),
        ("Sampling rate: 2.000 Hz\n" + table("a,b", [row[7:] for row in ROWS]), {}, "may be 2 or 2000 Hz"),
        (bytes(range(256)), {}, "format is unknown"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_what_cannot_be_read_gets_a_message_with_the_cause(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        saved(tmp_path, content, **options)
