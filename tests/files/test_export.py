import csv

import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook

from pyomo_stress.errors import InputError
from pyomo_stress.files.export import plain, write_table
from pyomo_stress.files.tables import Column, read_table
from pyomo_stress.files.writing import atomic_write

NAMES = ["=1+1", "+a", "-b", "@c", "#N/A", 'd, "e"', "f;=2+2", "Köln"]
FRAME = pd.DataFrame({"q_mvar": [-1 / 3, np.nan, *range(6)], "placed": True}, index=pd.Index(NAMES, name="bus"))
COLUMNS = [Column("bus", "bus"), Column("q_mvar", "number"), Column("placed", "flag")]


@pytest.mark.parametrize("name", ["plan.csv", "plan.XLSX"])
def test_a_table_reads_back(tmp_path, name):
    write_table({"plan": FRAME}, tmp_path / name)
    table = read_table(tmp_path / name, COLUMNS)
    assert table.columns["bus"].tolist() == NAMES
    np.testing.assert_allclose(table.columns["q_mvar"], FRAME.q_mvar, rtol=1e-15)
    assert table.columns["placed"].all()


@pytest.mark.parametrize("delimiter", ",;")
def test_no_csv_cell_is_a_formula(tmp_path, delimiter):
    write_table({"plan": FRAME[["placed"]]}, tmp_path / "plan.csv")
    rows = csv.reader((tmp_path / "plan.csv").read_text(encoding="utf-8").splitlines(), delimiter=delimiter)
    assert [cell for row in rows for cell in row if cell.startswith(tuple("=+-@"))] == []


def test_each_frame_gets_a_sheet_where_text_stays_text(tmp_path):
    write_table({"plan": FRAME, "a/b": FRAME.reset_index()}, tmp_path / "plan.xlsx")
    book = load_workbook(tmp_path / "plan.xlsx")
    assert book.sheetnames == ["plan", "a b"]
    assert {cell.data_type for sheet in book for cell in sheet["A"]} == {"s"}


def test_plain_text_cannot_drive_a_terminal():
    assert plain("\x1b[31mred\x1b]0;title\x07\r\nline\u202e\x9b") == "red line"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "plan.csv").write_text("old")
    with pytest.raises(KeyError), atomic_write(tmp_path / "plan.csv") as temporary:
        temporary.write_text("half")
        raise KeyError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_where_nothing_can_be_written(tmp_path):
    write_table({"plan": FRAME}, tmp_path / "input.csv")
    read_table(tmp_path / "input.csv", COLUMNS)
    (tmp_path / "link.csv").hardlink_to(tmp_path / "input.csv")
    for name, message in {"link.csv": "never overwritten", "no/plan.csv": "no folder", "plan.ods": "ends in"}.items():
        with pytest.raises(InputError, match=message):
            write_table({"plan": FRAME}, tmp_path / name)
