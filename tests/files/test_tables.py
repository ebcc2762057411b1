import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from pyomo_stress.errors import InputError, StressWarning
from pyomo_stress.files.tables import Column, read_table

COLUMNS = [Column("bus", "bus", required=True), Column("q_min_mvar", "number"), Column("q_max_mvar", "number")]
CLEAN = "bus,q_min_mvar,q_max_mvar\n8,-2.5,10\nKöln,0,7.25\n"
SAME = {
    "semicolons and decimal commas": "bus;q_min_mvar;q_max_mvar\n8;-2,5;10\nKöln;0;7,25\n",
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "quoted decimal commas": 'bus,q_min_mvar,q_max_mvar\n8,"-2,5",10\n"Köln",0,"7,25"\n',
    "headings": CLEAN.replace("bus,q_min_mvar,q_max_mvar", " Bus , Q min (MVAr),Q_MAX_MVAR"),
    "title and empty rows": "Sites, 2030\n\n" + CLEAN.replace("\n", "\n,,\n"),
    "excel hint": "sep=|\n" + CLEAN.replace(",", "|"),
    "other order": "q_max_mvar,bus,q_min_mvar,\r\n1e1,8,−2.5,\r\n+7.25,Köln,0,\r\n",
    "full-width digits": CLEAN.replace("-2.5", "－２．５"),
    "comments": CLEAN + "# 9,1,1\n",
}


def read(folder, text, encoding="utf-8"):
    (folder / "sites.csv").write_bytes(text.encode(encoding))
    return read_table(folder / "sites.csv", COLUMNS)


def assert_clean(table):
    assert table.faults == []
    assert list(map(str, table.columns["bus"])) == ["8", "Köln"]
    assert (table.columns["q_min_mvar"].tolist(), table.columns["q_max_mvar"].tolist()) == ([-2.5, 0], [10, 7.25])


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_layouts(tmp_path, text):
    assert_clean(read(tmp_path, text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    assert_clean(read(tmp_path, CLEAN, encoding))


def workbook(folder, **sheets):
    book = Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "sites.xlsx")
    return folder / "sites.xlsx"


ROWS = [["Sites"], [], [None, "Bus", "Q min MVAr", "q_max_mvar"], [None, 8, -2.5, 10], [], [None, "Köln", 0, "7,25"]]


def test_a_workbook(tmp_path):
    table = read_table(workbook(tmp_path, Notes=[["see the next sheet"]], Sites=ROWS), COLUMNS)
    assert_clean(table)
    assert table.places == ["row 4", "row 6"]


def test_a_workbook_that_could_be_misread(tmp_path):
    with pytest.raises(InputError, match="several sheets"):
        read_table(workbook(tmp_path, Old=ROWS, New=ROWS), COLUMNS)
    faults = read_table(workbook(tmp_path, Sites=[*ROWS, [None, 9, "=1+1", "#DIV/0!"]]), COLUMNS).faults
    assert "no saved result" in faults[0]
    assert "#DIV/0!" in faults[1]


def test_a_frame_with_the_bus_as_its_index():
    frame = pd.DataFrame({"q_min_mvar": [-2.5, 0], "q_max_mvar": [10, 7.25]}, index=[8, "Köln"])
    assert_clean(read_table(frame, COLUMNS))
    assert_clean(read_table(frame.rename_axis("bus").reset_index(), COLUMNS))


def test_all_faults_are_reported_with_their_lines(tmp_path):
    faults = read(tmp_path, CLEAN + ',1,2\n9,low,NaN\n10,-2,5,10\n11,0,"1,500"\n').faults
    assert [fault[:23] for fault in faults[:4]] == [
        "line 4: bus is blank",
        "line 5: q_min_mvar is '",
        "line 5: q_max_mvar is N",
        "line 6: 4 cells under 3",
    ]
    assert "could be 1.5 or 1500" in faults[4]


def test_a_blank_is_nan_but_a_short_row_is_a_fault(tmp_path):
    table = read(tmp_path, CLEAN + "9,,3\n10,4\n")
    assert np.isnan(table.columns["q_min_mvar"][2])
    assert [fault[:23] for fault in table.faults] == ["line 5: 2 cells under 3"]


def test_a_misspelt_column_is_a_fault_and_a_foreign_one_a_warning(tmp_path):
    assert "Did you mean 'q_max_mvar'" in read(tmp_path, CLEAN.replace("q_max_mvar", "q_max_kvar")).faults[0]
    with pytest.warns(StressWarning, match="not used: 'owner'"):
        assert read(tmp_path, "bus,owner\n8,us\n").faults == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("8,1,2\n", "no header row"),
        ("q_min_mvar,q_max_mvar\n1,2\n", "no column 'bus'"),
        (CLEAN.replace("8,", '"8,'), "line 2: a quote"),
    ],
)
def test_what_is_no_table(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
