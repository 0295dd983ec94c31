"""Tables and pictures as files: their formats, their dates, and what a failure leaves."""

import datetime as dt
import io
import sys

import numpy as np
import openpyxl
import pytest
import xarray as xr
from matplotlib.figure import Figure

import epijax
from epijax import InputError, Status
from epijax.cli import export, plot
from epijax.cli.arguments import build_parser
from epijax.engine.store.reader import open_store
from epijax.results.export import write_table

LABELS = ["=1+1", "5-9", "#N/A", "東京"]


def table(labels=LABELS):
    values = [[1.5, np.nan], [2, np.inf], [3, 4], [5, 6]][: len(labels)]
    dates = np.array(["1899-12-31", "2020-03-01"], "M8[s]")
    return xr.Dataset(
        {"=X": (("place", "time"), values), "status": np.uint8(Status.OK)},
        {"place": np.array(labels, object), "time": [0.0, 1.0], "date": ("time", dates)},
    )


def test_a_workbook_has_numbers_dates_and_text_that_stays_text(tmp_path):
    write_table(table(), path := tmp_path / "t.XLSX")
    sheet = openpyxl.load_workbook(path).active
    rows = list(sheet.values)
    assert rows[:3] == [
        ("place", "time", "date", "=X", "status"),
        ("=1+1", 0, "1899-12-31", 1.5, "ok"),
        ("=1+1", 1, dt.datetime(2020, 3, 1), None, "ok"),
    ]
    assert [row[0] for row in rows[1::2]] == LABELS
    assert {cell.data_type for cell in (*sheet["A"], *sheet[1])} == {"s"}


def test_a_suffix_is_honoured_or_refused(tmp_path):
    write_table(table(), path := tmp_path / "t.tsv")
    assert path.read_text("utf-8").splitlines()[1] == "'=1+1\t0.0\t1899-12-31\t1.5\tok"
    for name in ("t.parquet", "t.xls", "t.csv.gz"):
        with pytest.raises(InputError, match=r"use \.csv, \.tsv or \.xlsx"):
            write_table(table(), tmp_path / name)
    with pytest.raises(InputError, match="a worksheet holds 1,048,575"):
        write_table(xr.Dataset({"x": ("sample", np.zeros(2**20))}), tmp_path / "t.xlsx")
    assert list(tmp_path.iterdir()) == [path]


def test_standard_output_is_utf8_whatever_the_locale(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    write_table(table(), None)
    stream.flush()
    assert "東京,1.0,2020-03-01,6.0,ok" in stream.buffer.getvalue().decode("utf-8")


def decay(origin, stop=100):
    return {
        "model": {"flows": ["X ->: X/100"]},
        "initial": {"X": 1},
        "time": {"origin": origin, "stop": stop, "points": 2},
    }


def command(module, *words):
    return module.run(build_parser().parse_args([module.__name__.split(".")[-1], *map(str, words)]))


def test_a_failure_keeps_the_earlier_file_also_behind_a_link(tmp_path, monkeypatch):
    def fill_the_disk(self, file, **options):
        file.write(b"half")
        raise OSError("the disk is full")

    epijax.run(decay(None), store := tmp_path / "run.zarr")
    (earlier := tmp_path / "earlier").write_text("kept")
    for name in ("p.png", "t.xlsx"):
        (tmp_path / name).symlink_to(earlier)
    with pytest.raises(InputError, match="cannot hold the text"):
        write_table(table(["bell\a"]), tmp_path / "t.xlsx")
    with monkeypatch.context() as patch:
        patch.setattr(Figure, "savefig", fill_the_disk)
        with pytest.raises(OSError, match="full"):
            command(plot, store, "--out", tmp_path / "p.png")
    assert earlier.read_text() == "kept"
    assert len(list(tmp_path.iterdir())) == 4
    command(plot, store, "--out", tmp_path / "p.png")
    assert earlier.read_bytes().startswith(b"\x89PNG")


@pytest.mark.versions
@pytest.mark.parametrize(
    ("origin", "days"),
    [("1348-06-24", 100), ("2262-03-01", 100), ("1700-01-01", 150_000)],
)
def test_dates_of_any_century_are_stored_exported_and_drawn(tmp_path, origin, days):
    dates = [first := dt.date.fromisoformat(origin), first + dt.timedelta(days)]
    for _ in range(2):  # The second time, the store is found finished.
        epijax.run(decay(first, days), store := tmp_path / "run.zarr")
    assert xr.open_zarr(store).date.values.astype("M8[D]").tolist() == dates
    command(export, store, "--at", f"date={dates[1]}", "--out", tmp_path / "t.csv")
    assert f"{dates[1]}," in (tmp_path / "t.csv").read_text()
    figure = epijax.plot(store)
    figure.draw_without_rendering()
    assert figure.axes[0].get_xlabel() == "date"


def test_times_are_drawn_as_numbers_where_the_calendar_ends():
    figure = epijax.plot(epijax.run(decay(dt.date(9999, 12, 1))))
    figure.draw_without_rendering()
    assert figure.axes[0].get_xlabel() == "time"


def test_old_dates_as_release_0_2_stored_them_can_be_read(tmp_path):
    old = table().rename({"=X": "X"}).assign_attrs(epijax_format=1)
    old["date"] = "time", np.array(["1665-06-18", "1666-11-01"], "M8[s]")
    old.to_zarr(tmp_path / "old.zarr", consolidated=False)
    np.testing.assert_array_equal(open_store(tmp_path / "old.zarr").date, old.date)
