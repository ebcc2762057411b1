import json
import pickle
import sys
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from openpyxl import load_workbook
from pandapower.io_utils import to_dict_of_dfs

from pyomo_stress.errors import InputError, StressWarning
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.grid.pandapower.working import quietly
from tests.grid.nets import example, untidy
from tests.grid.samples import assert_same_voltages, load_text, runpp_voltages, voltages


def write_workbook(sheets, path):
    """As pandapower.to_excel does, which needs a writer that is not installed."""
    with pd.ExcelWriter(path) as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name)
    return path


def sheets_of(net):
    with quietly():
        return to_dict_of_dfs(net, include_std_types=False, include_empty_tables=False)


@pytest.mark.parametrize("name", ["net.json", "NET.XLSX"])
def test_a_file_gives_what_the_net_gives(tmp_path, name):
    net, path = untidy(), tmp_path / name
    pp.set_user_pf_options(net, trafo_model="pi")
    if name == "net.json":
        path.write_text(pp.to_json(net), encoding="utf-16")
    else:
        write_workbook(sheets_of(net), tmp_path / "net.xlsx").rename(path)
    grid = load_grid(path)
    assert_same_voltages(voltages(grid), runpp_voltages(net), 1e-8)
    assert {"Büs 7", "007"} < set(grid.buses.name)
    assert grid.buses.position[1] == 7 + 2.5j


def test_a_file_from_pandapowers_library():
    path = Path(pp.__file__).parent / "networks" / "power_system_test_case_jsons" / "case89pegase.json"
    assert_same_voltages(voltages(load_grid(path)), runpp_voltages(example("case89pegase")))


@pytest.mark.parametrize("name", ["net.json", "net.xlsx"])
def test_no_module_that_a_file_names_is_imported(tmp_path, monkeypatch, name):
    (tmp_path / "named_by_the_file.py").write_text("class Controller: pass")
    monkeypatch.syspath_prepend(tmp_path)
    net = example("case9")
    with quietly():
        pp.control.ConstControl(net, "load", "p_mw", 0)
    original = "pandapower.control.controller.const_control"
    if name == "net.json":
        document = json.loads(pp.to_json(net).replace(original, "named_by_the_file"))
        document["_object"]["extra"] = {"_module": "named_by_the_file", "_class": "Controller", "_object": "{}"}
        (tmp_path / name).write_text(json.dumps(document))
    else:
        sheets = sheets_of(net)
        sheets["controller"]["object"] = sheets["controller"]["object"].str.replace(original, "named_by_the_file")
        write_workbook(sheets, tmp_path / name)
    with pytest.warns(StressWarning, match="Controllers are not run"):
        assert len(load_grid(tmp_path / name).buses) == 9
    assert "named_by_the_file" not in sys.modules


@pytest.mark.parametrize("name", ["net.p", "net.json"])
def test_pickles_are_refused_with_advice(tmp_path, name):
    (tmp_path / name).write_bytes(pickle.dumps({"bus": 1}))
    with pytest.raises(InputError, match=r"pickle.*to_json"):
        load_grid(tmp_path / name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"_class": "pandapowerNet",\n"_object": {', "line 2: not valid JSON"),
        ('{"q_mvar": [1]}', "not a pandapower net"),
        ("[" * 100_000, "nested too deeply"),
        ('{"bus": {"_class": "DataFrame", "_object": "/data/bus.json"}, "version": "3"}', "bus table is damaged"),
    ],
    ids=["cut short", "other data", "deep", "table elsewhere"],
)
def test_other_json_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_text(tmp_path, text, "net.json")


@pytest.mark.parametrize(("column", "cell"), [("p_mw", "1,250"), ("in_service", "no"), ("bus", 4.5), ("q_mvar", None)])
def test_a_mistyped_cell_is_named(tmp_path, column, cell):
    sheets = sheets_of(example("case9"))
    sheets["load"] = sheets["load"].astype(object)
    sheets["load"].loc[1, column] = cell
    with pytest.raises(InputError, match=f"load 1 has {column} = "):
        load_grid(write_workbook(sheets, tmp_path / "net.xlsx"))


@pytest.mark.parametrize(
    ("table", "column", "cell"),
    [
        ("bus", "min_vm_pu", "0.9 pu"),
        ("trafo", "tap_pos", "two"),
        ("trafo", "tap_side", "HV"),
        ("trafo", "tap_changer_type", "ratio"),
    ],
)
def test_a_mistyped_optional_cell_is_not_taken_for_a_blank(tmp_path, table, column, cell):
    sheets = sheets_of(example("case14"))
    sheets[table] = sheets[table].astype(object)
    sheets[table].loc[1, column] = cell
    with pytest.raises(InputError, match=f"{table} 1 has {column} = '{cell}'"):
        load_grid(write_workbook(sheets, tmp_path / "net.xlsx"))


def _capitals(sheet):
    name = sheet.title
    sheet.title = "other"  # openpyxl takes a change of case for a clash
    sheet.title = name.title()
    for cell in sheet[1][1:]:
        cell.value = cell.value.upper().replace("_", " ")


def _numbers_as_text(sheet):
    for row in sheet.iter_rows():
        for cell in row:
            if cell.data_type == "n" and cell.value is not None:
                cell.value = f"{cell.value:.8f}".replace(".", ",").replace("-", "−")


def _title_and_margin(sheet):
    sheet.insert_rows(1, 2)
    sheet.insert_cols(1)
    sheet["A1"] = "Winter 2030"


def edited(folder, edit):
    book = load_workbook(write_workbook(sheets_of(example("case14")), folder / "net.xlsx"))
    for name in ("bus", "load"):
        edit(book[name])
    book.save(folder / "edited.xlsx")
    return folder / "edited.xlsx"


@pytest.mark.parametrize("edit", [_capitals, _numbers_as_text, _title_and_margin])
def test_a_workbook_edited_by_hand(tmp_path, edit):
    grid, clean = load_grid(edited(tmp_path, edit)), load_grid(tmp_path / "net.xlsx")
    assert_same_voltages(voltages(grid), voltages(clean), 1e-9)
    assert grid.buses.v_min.tolist() == clean.buses.v_min.tolist()


def test_names_do_not_stand_in_for_a_deleted_index(tmp_path):
    with pytest.raises(InputError, match="sheet bus has no index"):
        load_grid(edited(tmp_path, lambda sheet: sheet.delete_cols(1)))


def test_a_number_that_could_mean_two_things(tmp_path):
    def edit(sheet):
        _numbers_as_text(sheet)
        sheet["C2"] = "1.250"

    with pytest.raises(InputError, match=r"could be 1\.25 or 1250"):
        load_grid(edited(tmp_path, edit))


def test_a_workbook_without_its_sheet_of_types(tmp_path):
    net = example("example_simple")
    sheets = {name: table for name, table in sheets_of(net).items() if name != "dtypes"}
    assert_same_voltages(voltages(load_grid(write_workbook(sheets, tmp_path / "net.xlsx"))), runpp_voltages(net))
