"""Curves from tables, as instruments and spreadsheets write them."""

import logging
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import evoxels_nn as enn
from evoxels_nn.cli import main
from evoxels_nn.fields.spreadsheets import opening
from evoxels_nn.fields.spreadsheets import rows as parsing
from evoxels_nn.training import TrajectoryData
from tests.training.exports import EXPORTS, SECONDS, VOLTS

pytestmark = pytest.mark.filterwarnings("error::evoxels_nn.errors.AssumptionWarning")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, name="a.csv", encoding="utf-8", **options):
    """The times, the values `(column, time)`, and the data."""
    Path(name).write_bytes(text.encode(encoding))
    data = TrajectoryData(name, **options)
    data.setup("fit")
    (curve,) = data.trajectories
    return curve.times.tolist(), curve.read(slice(None)).numpy().T, data


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("cp1252", "\r\n"), ("utf-16", "\r")]
)
@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_its_times_and_volts(name, encoding, end, caplog):
    text, volts, time = EXPORTS[name]
    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        times, values, _ = read(text.replace("\n", end), name, encoding, fields=[volts])
    assert times == pytest.approx(SECONDS)
    np.testing.assert_allclose(values, [VOLTS], rtol=1e-6)
    assert f"The time is the column {time!r}" in caplog.text
    assert read(text, name, fields=[volts], time=time)[0] == times


CURVES = {
    "plain": "0,-1.5\n2.5,\n1000,1234.25\n",
    "german": "sep=;\r\nMessung 3;;\r\n\r\nZeit;U;Notiz\r\ns;V;\r\n"
    "0;−1,5;neu\r\n2,5;#NV;\r\n1.000;1.234,25;\r\n",
    "pandas": ",value,Time (s)\n0,-1.5,0\n1,NaN,2.5\n2,1234.25,1e3\n",
    "pandas without names": "0,1\n0.0,-1.5\n2.5,\n1000.0,1234.25\n",
    "numpy": "# t value\n0.0  -1.5\n2.5  nan\n1000.0  1.23425e+03\n# the end\n",
    "quoted": '"time","value"\n"0","-1.5"\n"2.5",""\n"1,000","1,234.25"\n,\n',
    "tabs": "T\ttime\n-1,5\t0\n\t2,5\n1 234,25\t1 000\n",
    "aligned with a gap": "time  area   note\n0     -1.5   a\n2.5          b\n1000  1234.25 c\n",
    "spaces and commas": "time U note\n0,0 -1,5 a\n2,5 NaN b\n1000,00 1234,25 c\n",
    "units in cells": "t,U\n0 s,-1.5 V\n2.5 s,\n1000 s,1234.25 V\n",
    "no unit as 1": "time,share\ns,1\n0,-1.5\n2.5,\n1000,1234.25\n",
    "a number as a name": "time,532\n0,-1.5\n2.5,\n1000,1234.25\n",
    "notes": 't,v,note\n0,-1.5,"a\nb"\npaused\n2.5,\nt,v,note\n1000,1234.25\n',
    "groups above": "Operator,Ann\nclock,cell\ntime,v\n0,-1.5\n2.5,\n1000,1234.25\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("style", CURVES)
@pytest.mark.parametrize("block", [1, 1000])
def test_a_curve_reads_alike_however_it_was_saved(style, encoding, block, monkeypatch):
    monkeypatch.setattr(parsing, "_BLOCK", block)
    times, values, _ = read(CURVES[style], "a.CSV", encoding)
    assert times == [0, 2.5, 1000]
    np.testing.assert_array_equal(values, [[-1.5, np.nan, 1234.25]])


@pytest.mark.parametrize(
    "header",
    [
        "time_index,time,area",
        "Time step,Time (s),area",
        "Rec,TestTime,area",
        "Step Time,Test Time,area",
        "frame no.,t,area",
        "T,seconds,area",
        "n,Time point (min),area",
    ],
)
def test_a_count_is_not_taken_for_the_time(header):
    assert read(f"{header}\n1,0,0.31\n2,10,0.29\n3,40,0.27\n", fields=["area"])[0] == [0, 10, 40]


def test_without_a_name_the_first_column_is_the_time_unless_it_may_count_rows():
    assert read("x,a,b\n0,1,2\n5,2,1\n7,3,1\n")[0] == [0, 5, 7]
    assert read("0,1\n1,0.5\n2,1\n")[0] == [0, 1, 2]
    for text in ("n,x,v\n1,0,3\n2,10,2\n3,40,1\n", "cycle,x,v\n1,0,3\n1,10,2\n1,40,1\n"):
        with pytest.raises(ValueError, match=r"not plain .* time=, as one of .*'x'"):
            read(text, fields=["v"])
        assert read(text, fields=["v"], time="x")[0] == [0, 10, 40]


def test_two_clocks_are_a_choice_unless_they_agree():
    assert read("Time (s),Time (min),v\n0,0,1\n30,0.5,2\n120,2,3\n", fields=["v"])[0] == [
        0,
        30,
        120,
    ]
    with pytest.raises(ValueError, match=r"'time \(1\)', 'time \(2\)'"):
        read("time,a,time,b\n0,1,0,1\n1,2,5,2\n2,3,6,3\n")


def test_a_repeated_name_is_numbered():
    text = "time,U,U\n0,1,3\n1,2,4\n"
    np.testing.assert_array_equal(read(text, fields=["U (2)"])[1], [[3, 4]])
    with pytest.raises(ValueError, match=r"U \(1\).*U \(2\)"):
        read(text, fields=["U"])


@pytest.mark.parametrize(
    ("name", "cells", "seconds"),
    [
        ("time", "0:00:01.5|25:00:00|100:00:00", [1.5, 90000, 360000]),
        ("time", "0d 23:59:59|1d 00:00:01|2 days 01:00:00", [86399, 86401, 176400]),
        ("time", "23:59:30|00:00:10|01:00:00", [86370, 86410, 90000]),
        ("time", "12:30:00 AM|11:00 AM|12:00:01 PM", [1800, 39600, 43201]),
        ("time", "00:01.5|12:30.0|59:00.0", [1.5, 750, 3540]),
        ("time (mm:ss)", "00:01|12:30|75:00", [1, 750, 4500]),
        ("time (h:mm)", "0:01|12:30|75:00", [60, 45000, 270000]),
        ("when", "2024-02-28T23:00:00Z|2024-03-01T01:00:00+01:00|2024-03-02", [0, 90000, 176400]),
        ("when", "12/03/2024 09:00|13/03/2024 09:00|01/04/2024 09:00", [0, 86400, 1728000]),
        ("when", "03/12/2024 09:00|03/13/2024 09:00|04/01/2024 09:00", [0, 86400, 1728000]),
        ("when", "05.03.24 09:00:00,5|06.03.24 09:00:00|07.03.24 09:00:00", [0, 86399.5, 172799.5]),
        ("when", "31 Jan 2024|1 Feb 2024|1 Mar 2024", [0, 86400, 2592000]),
    ],
)
def test_clock_times_and_dates_become_seconds(name, cells, seconds):
    text = f"v;{name}\n" + "".join(f"0.5;{cell}\n" for cell in cells.split("|"))
    assert read(text)[0] == seconds


def test_dates_as_a_spreadsheets_numbers_are_pointed_out():
    with pytest.warns(enn.AssumptionWarning, match="days"):
        assert read("Date,v\n45356.25,1\n45356.5,2\n")[0] == [45356.25, 45356.5]


CYCLES = "time/s\tcycle number\tstep\tV\n" + "".join(
    f"{10 * k}\t{k // 4:.3E}\t{'Rest' if k % 4 < 2 else 'CC DChg'}\t{k}\n" for k in range(12)
)


@pytest.mark.parametrize(
    ("rows", "kept"),
    [
        ({"cycle number": 1}, [4, 5, 6, 7]),
        ({"Cycle Number": "1", "step": "cc dchg"}, [6, 7]),
        ({"cycle number": range(1, 3)}, list(range(4, 12))),
    ],
)
def test_rows_pick_a_cycle_or_a_step(rows, kept, monkeypatch):
    monkeypatch.setattr(parsing, "_BLOCK", 5)
    times, values, _ = read(CYCLES.replace("\t0\n", "\tbroken\n"), fields=["V"], rows=rows)
    assert (times, values[0].tolist()) == ([10 * k for k in kept], kept)


def test_rows_that_lie_apart_are_pointed_out():
    with pytest.warns(enn.AssumptionWarning, match="3 stretches .* lines 2 and 6"):
        read(CYCLES, rows={"step": "Rest"})


def test_the_time_of_a_step_serves_within_it():
    text, volts, _ = EXPORTS["neware in layers.csv"]
    assert read(text, fields=[volts], rows={"Cycle ID": 1, "Step ID": 2})[0] == [0, 150]


def test_a_table_of_gamrys_is_chosen_by_its_name():
    times, values, data = read(EXPORTS["gamry.DTA"][0], dataset="OCVCURVE", fields=["Vf"])
    assert (times, data.time_name) == ([0.5, 1], "T (s)")
    np.testing.assert_allclose(values, [[4.0, 4.1]])


def test_of_a_repeated_time_the_last_row_is_kept_and_many_repeats_warn(caplog):
    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        times, values, _ = read("t,v\n0,1\n30,2\n30,3\n90,4\n")
    assert (times, values[0].tolist()) == ([0, 30, 90], [1, 3, 4])
    assert "1 left out, from line 3" in caplog.text
    with pytest.warns(enn.AssumptionWarning, match="finer times"):
        read("t,v\n" + "".join(f"{k // 5},{k}\n" for k in range(20)))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,v\n0,5,1,2\n", {}, "line 2 has more cells"),
        ("t,v\n0,1\n1,2\nTotal,3\n", {}, "line 4: 'Total'"),
        ("kind,t,v\na,1,1\nb,2,2\nSum,3,3\n", {}, "line 4: 'Sum' marks a summary"),
        ("t,v,w\n0,1,(2)\n1,2,(3)\n", {}, r"line 2: '\(2\)'"),
        ("t,v,w\n#DIV/0!,1,2\n1,2,3\n", {}, "line 2"),
        ("time,area\n0,O.31\n10,0.29\n20,0.27\n", {}, "line 2: 'O.31'"),
        ("0,O.31\n10,0.29\n20,0.27\n", {}, "line 1: 'O.31'"),
        ("t;v\n0;1.5\n1;2,5\n2;3.5\n", {}, "line 3: '2,5'"),
        ("t,v\n0,1\n1,inf\n2,1_0\n", {}, "line 3: 'inf'"),
        ('t,v\n0,"1,234"\n', {}, "decimals or thousands"),
        ("t,v\n0,1\n2,1\n1,1\n", {}, "line 4: the times"),
        ("t,v\n0,1\n,1\n1,1\n", {}, "line 3: there is no time"),
        ("t,v,w\n0,1,2\n1,2\n2,3,4\n", {}, "line 3 has 2 cells for 3 columns"),
        ("t v w\n0 1 2\n1 2\n2 3 4\n", {}, "line 3 has 2 cells for 3 columns"),
        ("t,v,w,note\n0,1,2,a\n1,2,b\n2,3,4,c\n", {"fields": ["v"]}, "line 3 has 3 cells"),
        ('t,v,note\n0,1,"a\n1,2,b\n2,3,c\n', {}, "line 2: a quote opens"),
        ("t,v\n0,1\n1,2\nwas,paused\n2,3\n3,4\n", {}, "line 4: 'was'"),
        ("t,v\n0,1\n~1,2\n2,3\n", {}, "line 3: '~1'"),
        ("kind,t,v\na,0,1\nb;1;2\nc,2,3\nd,3,4\n", {}, "line 3 has 1 cells"),
        ("t,v\nn/a,n/a\n1,2\n2,3\n", {}, "line 2: there is no time"),
        ("t,v\n00:00:01,1\n00:61:00,2\n00:02:00,1\n", {}, "line 3: '00:61:00'"),
        ("t,v\n01:30,1\n02:30,2\n", {}, "line 2: .*hours or minutes"),
        ("date,v\n03/05/2024,1\n04/05/2024,2\n", {}, "line 3: .*day or the month first"),
        ("date,v\n2024-02-28,1\n2024-02-30,2\n", {}, "line 3: '2024-02-30'"),
        ("time,v\n", {}, "no row with two numbers"),
        ("", {}, "empty"),
        (CYCLES, {"time": "times"}, "time/s"),
        (CYCLES, {"fields": ["step"]}, "line 2: 'Rest'"),
        (CYCLES, {"rows": {"cycle number": 7}}, "'cycle number' holds 0, 1, 2"),
        (CYCLES, {"rows": {"cycle number": "last"}}, "holds numbers"),
        (CYCLES, {"rows": [2]}, "value of a column"),
        (CYCLES, {"time": [0, 1]}, "times="),
        (CYCLES, {"dataset": "V"}, "fields="),
    ],
)
def test_a_doubtful_table_is_refused(text, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("name", "start", "remedy"),
    [
        ("a.mpr", "BIO-LOGIC MODULAR FILE\x1a", r"export it as text \(.mpt\)"),
        ("a.csv", "BIO-LOGIC MODULAR FILE\x1a", "EC-Lab"),
        ("a.ndax", "PK\x03\x04", "BTSDA"),
        ("a.res", "\0\x01\0\0Standard Jet DB", "MITS Pro"),
        ("a.xlsx", "PK\x03\x04", "Save its sheet as CSV"),
        ("a.001", "\x89\x07", "Export measurements as text"),
    ],
)
def test_a_binary_export_is_refused_with_what_to_export(name, start, remedy):
    with pytest.raises(ValueError, match=remedy):
        read(start + "\0\0\0\0\x01\x02\0\0" * 40, name, "latin-1")


def test_a_table_past_the_limit_is_refused_unread():
    with Path("a.csv").open("w") as file:
        file.write("t,v\n" + "0,1\n" * 2**18)
        file.truncate(opening.MAX_BYTES + 1)  # a hole, which takes no room
    with pytest.raises(ValueError, match="a table may have 1"):
        TrajectoryData("a.csv").setup("fit")


def test_frames_have_no_column_of_times():
    with pytest.raises(ValueError, match="pass times="):
        TrajectoryData(torch.rand(1, 3, 1, 4), time="t").setup("fit")


@st.composite
def tables(draw):
    """Rows of cells below their header, the delimiter, and the times and values in them."""
    count = draw(st.integers(3, 12))
    times = np.cumsum(draw(st.lists(st.integers(1, 900), min_size=count, max_size=count))) / 4
    numbers = st.floats(-1e6, 1e6, width=32, allow_subnormal=False)
    values = draw(st.lists(numbers, min_size=count, max_size=count))
    delimiter = draw(st.sampled_from(",;\t "))
    mark = "." if delimiter == "," else draw(st.sampled_from(".,"))
    columns = {
        "Rec": map(str, range(count)),
        "time/s": (f"{t:.2f}".replace(".", mark) for t in times),
        "U/V": (f"{v:.9e}".replace(".", mark) for v in values),
        "State": ["Rest"] * count,
    }
    names = draw(st.permutations(list(columns)))
    rows = [list(row) for row in zip(*(columns[name] for name in names), strict=True)]
    return [list(names), *rows], delimiter, times.tolist(), values


def as_text(rows, delimiter, above=""):
    return above + "".join(delimiter.join(row) + "\n" for row in rows)


@given(tables(), st.sampled_from(["", "Cell 7\n\n", "Limits\t4.2\t3.0\n", "# made 2024, 5 1\n"]))
def test_any_layout_gives_the_same_curve(drawn, above):
    rows, delimiter, times, values = drawn
    found = read(as_text(rows, delimiter, above), fields=["U/V"])
    assert (found[0], found[1][0].tolist()) == (times, values)


@given(tables(), st.data())
def test_damage_is_named_with_its_line_or_changes_nothing(drawn, data):
    rows, delimiter, times, values = drawn
    line, place = data.draw(st.integers(1, len(rows) - 1)), data.draw(st.integers(0, 3))
    cell = rows[line][place]
    rows[line][place : place + 1] = data.draw(st.sampled_from([[], [f"x{cell}"], [cell, cell]]))
    try:
        found = read(as_text(rows, delimiter), fields=["U/V"])
    except ValueError as error:
        found = str(error)
        assert f"line {line + 1}" in found
    else:
        assert (found[0], found[1][0].tolist()) == (times, values)


def test_info_shows_how_a_table_is_read(capsys):
    Path("cell.mpt").write_text(EXPORTS["biologic.mpt"][0], "utf-8")
    assert main(["info", "cell.mpt", "--fields", "Ewe/V", "--rows", "cycle number=2"]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert "parted by tabs names in line 39 rows from line 40 on" in shown
    assert "time/s: 2 times, from 90 to 240 The time is the column 'time/s'." in shown
    assert "Ewe/V 3.72 3.79 0" in shown
    Path("a.dat").write_text("n,x,v\n1,0,3\n2,10,2\n3,40,1\n")
    assert main(["info", "a.dat"]) == 2
    shown = capsys.readouterr()
    assert "x numbers 0" in " ".join(shown.out.split())
    assert "time=" in shown.err
