import json

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text

import pyomo_stress as ps
from pyomo_stress.results.plots import figure_of, plots_of
from pyomo_stress.results.plots.positions import links_of, positions_of


def drawn(result, kind=None):
    return ps.plot(result, kind, Figure().subplots())


def line(ax, label):
    return next(one for one in ax.lines if one.get_label() == label)


def test_every_plot_of_every_result_has_a_title_and_named_axes(any_result):
    for kind in plots_of(any_result):
        ax = drawn(any_result, kind)
        assert ax.get_title("left").startswith(any_result.attrs["case"])
        assert kind == "grid" or ax.get_xlabel()


def test_without_axes_it_opens_a_pyplot_figure(made):
    pyplot.switch_backend("agg")
    ax = ps.plot(made("plan"))
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)


def test_the_profile_shows_load_buses_and_marks_those_outside(made):
    plan = made("insecure plan")
    ax, loads = drawn(plan), plan.where(~plan.regulated, drop=True)
    np.testing.assert_array_equal(line(ax, "AC, with the plan").get_ydata(), loads.v_ac_pu)
    np.testing.assert_array_equal(line(ax, "open circuit, V*").get_ydata(), loads.v_open_pu)
    assert [label.get_text() for label in ax.get_xticklabels()] == [str(bus) for bus in loads.bus.values]
    assert min(line(ax, "outside the band").get_ydata()) == loads.v_ac_pu.min()


def test_the_grid_marks_devices_by_size_and_sign(made):
    plan = made("plan")
    q = np.array([0, 0, 0, 20, -10, 0, 0, 0, 5.0])
    plan = plan.assign(q_mvar=("bus", q), placed=("bus", q != 0), bus_x=plan.bus * 1.0, bus_y=plan.bus * 2.0)
    marks = {collection.get_gid(): collection for collection in drawn(plan, "grid").collections}
    assert marks["injects"].get_offsets().tolist() == [[4, 8], [9, 18]]
    assert marks["absorbs"].get_offsets().tolist() == [[5, 10]]
    areas = np.concatenate([marks["injects"].get_sizes(), marks["absorbs"].get_sizes()])
    np.testing.assert_allclose(areas / areas[0], [1, 0.25, 0.5])
    assert len(marks[None].get_segments()) == 9


def test_sweeps_and_curves_draw_their_own_figures(made):
    frontier, margin, control = made("frontier"), made("margin"), made("control")
    np.testing.assert_array_equal(line(drawn(frontier), "exact").get_ydata(), frontier.stress.sel({"method": "exact"}))
    critical = int(margin.critical_bus.item())
    curve = line(drawn(margin), f"bus {critical}, with the plan")
    np.testing.assert_array_equal(curve.get_ydata(), margin.curve_v_pu.sel(bus=critical))
    np.testing.assert_array_equal(line(drawn(control), "bus 5").get_ydata(), control.q_mvar.sel(bus=5))
    sweep = made("gamma_sweep")
    np.testing.assert_array_equal(drawn(sweep).figure.axes[1].lines[0].get_ydata(), sweep.n_devices)


def test_devices_and_the_worst_buses_are_named_without_overlap(made):
    plan = made("insecure plan")
    worst = int(plan.v_before_pu.where(~plan.regulated).idxmin())
    largest = int(plan.size_mvar.idxmax())
    for kind in ("voltages", "grid"):
        figure = figure_of(plan, kind)
        figure.draw_without_rendering()
        texts = figure.axes[0].texts
        assert any(text.get_text().startswith(f"{largest}: ") for text in texts)
        assert any(text.get_text().removeprefix("bus ").split(":")[0] == str(worst) for text in texts)
        boxes = [Text.get_window_extent(text) for text in texts]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_the_map_of_many_states_keeps_the_worst_and_the_first(made, monkeypatch):
    plan = made("states")
    monkeypatch.setattr("pyomo_stress.results.plots.map._MOST_FIGURES", 2 * plan.sizes["bus"])
    figure = ps.plot(plan, "map")
    assert [button.label for button in figure.layout.updatemenus[1].buttons] == ["1.2 branch:2 (4–5)", "0.3"]
    assert figure.data[2].marker.color == pytest.approx(plan.v_ac_pu.sel(scenario="1.2 branch:2").values, abs=1e-4)
    assert [trace.name for trace in ps.plot(made("assessment"), "map").data if trace.x][1:] == ["As it is"]


def linked(links):
    return xr.Dataset({"linked_to": ("bus", [json.dumps(to) for to in links])}, {"bus": np.arange(len(links))})


def test_a_large_mesh_is_laid_out_flat():
    side = 45
    result = linked([[n + 1] * bool((n + 1) % side) + [n + side] for n in range(side**2)])
    links = links_of(result)
    z, own = positions_of(result, links)
    lengths = np.abs(z[links[:, 0]] - z[links[:, 1]])
    assert not own
    assert len(links) == 2 * side * (side - 1)
    assert lengths.max() < 3 * lengths.min()
    assert abs(z[0] - z[-1]) > side * np.median(lengths)  # opposite corners: the sheet is not folded


@pytest.mark.parametrize("links", [[[]], [[1], []], [[], [], []], [[1], [], [3], []], [[1, 2, 3, 4], [], [], [], []]])
def test_no_two_buses_share_a_place(links):
    z, _ = positions_of(linked(links), links_of(linked(links)))
    assert np.abs(z[:, None] - z)[np.triu_indices(len(z), 1)].min(initial=1) > 0.3


def test_a_bus_without_a_position_is_drawn_at_its_neighbour():
    result = linked([[1], [2], []]).assign(bus_x=("bus", [0, 4, np.nan]), bus_y=("bus", [0, 1, np.nan]))
    z, own = positions_of(result, links_of(result))
    assert own
    assert z.tolist() == [0, 4 + 1j, 4 + 1j]


def test_what_cannot_be_drawn(made):
    frontier = made("frontier")
    for result, kind, cause in (
        (made("plan"), "voltage", "Did you mean 'voltages'"),
        (made("plan"), ["grid"], "Unknown kind of plot"),
        (made("plan"), "states", "needs a plan with scenarios"),
        (frontier, "grid", r"\.sel\(method='exact', devices=0\)"),
        (frontier.sel({"method": "exact", "devices": 0}), None, "infeasible"),
        (made("plan").q_mvar, None, "not DataArray"),
    ):
        with pytest.raises(ps.InputError, match=cause):
            drawn(result, kind)
    with pytest.raises(ps.InputError, match="one matplotlib Axes"):
        ps.plot(made("plan"), ax=Figure().subplots(2))
