import numpy as np
import pytest
from rich.cells import cell_len

import pyomo_stress as ps
from pyomo_stress.cli.terminal import show_summary
from pyomo_stress.results.flat import as_frames
from pyomo_stress.results.kinds import kind_of
from pyomo_stress.results.tables import summarise
from pyomo_stress.results.tables import table as t


def table(result, title, most=25):
    return next(one for one in summarise(result, most).tables if one.title.startswith(title))


def cells(one, heading):
    return next(column.cells for column in one.columns if column.heading == heading)


def printed(result, capsys, monkeypatch, columns=80):
    monkeypatch.setenv("COLUMNS", str(columns))
    show_summary(summarise(result, 25), "")
    return capsys.readouterr().out


def test_every_result_fits_in_80_columns(any_result, capsys, monkeypatch):
    text = printed(any_result, capsys, monkeypatch)
    assert max(map(cell_len, text.splitlines())) <= 80
    assert summarise(any_result, 25).verdict[-1].split()[-1] == text.split()[-1]
    assert "nan" not in text.split()


def test_every_result_has_rows_for_a_spreadsheet(any_result):
    frames = as_frames(any_result)
    held = {name for frame in frames.values() for name in (*frame.columns, *frame.get("name", []))}
    assert held >= set(any_result.data_vars) - {"linked_to"}
    assert len(next(iter(frames.values()))) > 0


def test_a_narrow_terminal_cuts_no_figure(made, capsys, monkeypatch):
    plan = made("plan")
    words = printed(plan, capsys, monkeypatch, columns=24).split()
    assert set(cells(table(plan, "Devices"), "V after")) <= set(words)


def test_names_stay_text(hostile, capsys, monkeypatch):
    text = printed(hostile, capsys, monkeypatch)
    assert "\x1b" not in text
    assert "[red]" in text
    assert max(map(cell_len, text.splitlines())) <= 80


def test_a_long_table_keeps_the_largest_devices_and_says_so(made):
    plan = made("plan")
    devices = table(plan, "Devices", most=2)
    assert sorted(map(int, cells(devices, "Bus"))) == sorted(plan.size_mvar.to_series().nlargest(2).index)
    assert f"largest 2 of {plan.n_devices.item()}" in devices.note
    assert not table(plan, "Devices").is_cut


def test_an_insecure_plan_lists_its_buses_the_worst_first(made):
    plan = made("insecure plan")
    outside = table(plan, "Buses outside")
    assert summarise(plan, 25).alarming
    assert not summarise(ps.solve(ps.Problem("case30")), 25).alarming
    assert summarise(made("states"), 25).alarming  # it leaves out the loss of the reference
    assert float(cells(outside, "Outside by")[0]) == pytest.approx(plan.band_violation_pu.item(), abs=5e-6)
    assert len(outside.rows) == ((abs(plan.v_ac_pu - 1) > 0.01001) & ~plan.regulated).sum()


def test_a_comparison_shows_what_linearising_costs(made):
    result = made("comparison")
    rows = {row[0]: row[1:] for row in table(result, "Methods").rows}
    assert rows["Stress in the nonlinear flow"] == tuple(f"{value:.6f}" for value in result.stress_decoupled.values)
    linear, nonconvex = result.stress_decoupled.values
    assert f"{linear / nonconvex - 1:.2%} more stress" in summarise(result, 25).verdict[-1]


def test_a_frontier_names_the_counts_without_a_plan(made):
    result = made("frontier")
    shown = cells(table(result, "Frontier"), "Stress, exact")
    assert shown[0] == "infeasible"
    assert shown[-1].endswith(f"{result.stress.sel({'method': 'exact', 'devices': 3}).item():.6f}")
    assert any(line.startswith("No plan for exact with 0") for line in summarise(result, 25).verdict)


@pytest.mark.parametrize(
    ("selection", "kind", "title"),
    [
        ({"devices": 3}, "comparison", "compared"),
        ({"method": "exact"}, "frontier", "number of devices"),
        ({"method": "exact", "devices": 3}, "plan", "exact method"),
        ({"method": "exact", "devices": 0}, "plan", "exact method"),
    ],
)
def test_a_selection_is_shown_as_what_it_has_become(made, selection, kind, title):
    result = made("frontier").sel(selection)
    assert kind_of(result) == kind
    assert title in summarise(result, 25).title


def test_what_cannot_be_shown_is_refused_by_name(made):
    plan = made("plan")
    for result, cause in (
        (plan.drop_vars("v_ac_pu"), "v_ac_pu"),
        (plan.sel(bus=5), "single bus"),
        (plan.isel(bus=[]), "empty along bus"),
        (plan.assign_attrs(result="forecast"), "forecast"),
    ):
        with pytest.raises(ps.InputError, match=cause):
            summarise(result, 25)


def test_powers_keep_their_digits_at_any_size():
    assert t.numbers("", [0.0384, -0.001, np.nan], t.INJECTION).cells == ["+0.03840", "-0.00100", "-"]
    assert t.numbers("", [19538.87, -1e-12], t.MVAR).cells == ["19,538.9", "0.0"]
