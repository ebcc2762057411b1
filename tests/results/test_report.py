import html
import re

import numpy as np
import pytest

import pyomo_stress as ps
from pyomo_stress.results.plots import plots_of
from pyomo_stress.results.report.rerun import how_to_run
from pyomo_stress.results.tables import summarise
from pyomo_stress.results.verdict import thin_margin, verdict


def written(results, folder):
    ps.report(results, folder / "report.html")
    return re.sub(r"<script.*?</script>", "", (folder / "report.html").read_text(encoding="utf-8"), flags=re.DOTALL)


def table_under(title, page):
    body = page[page.index(f"<h2>{title}</h2>") :].partition("<tbody>")[2].partition("</tbody>")[0]
    rows = re.findall(r"<tr>(.*?)</tr>", body)
    return [[html.unescape(cell) for cell in re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", row)] for row in rows]


@pytest.mark.parametrize("name", ["no plan", "frontier", "margin"])
def test_a_report_holds_the_verdict_the_tables_the_plots_and_the_settings(made, name, tmp_path):
    result = made(name)
    page = written(result, tmp_path)
    texts = set(map(html.unescape, re.findall(r">([^<>]*)<", page)))
    summary = summarise(result, 1000)
    assert texts >= {*summary.verdict, *(cell for table in summary.tables for row in table.rows for cell in row)}
    assert result.attrs["case_hash"] in texts
    assert page.count("<img") == len(plots_of(result))
    assert ("verdict alarming" in page) == summary.alarming
    assert "<script" not in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    banks = {"kind": "capacitor", "capacity_mvar": 60, "step_mvar": 5, "fixed_cost": 100, "cost_per_mvar": 2}
    problem = ps.Problem("case9", band=0.1, contingencies=["4-5", "9-4"], **banks)
    plan = ps.place(problem, polish="ac")
    others = ps.margin(problem, ps.solve(problem), scenario="branch:2")
    margin = ps.margin(problem, plan, scenario="branch:2")
    return plan, margin, written([others, margin, plan], tmp_path_factory.mktemp("job"))


def test_the_plan_comes_first_whatever_the_order(job):
    _, _, page = job
    assert re.findall(r"<h2>(.*?)</h2>", page) == [
        *("What to buy", "The grid before and after", "The worst outages", "What is proven, and what is not"),
        *("Notes on the input", "How to run it again"),
    ]
    assert page.index("Secure") < page.index("The plan installs") < page.index("What to buy")


def test_the_shopping_list_adds_up_and_names_each_devices_outage(job):
    plan, _, page = job
    *rows, total = table_under("What to buy", page)
    assert [int(row[0]) for row in rows] == plan.bus[plan.placed].values.tolist()
    for bus, kind, size, steps, cost, _ in rows:
        assert (kind, float(size)) == ("capacitor", pytest.approx(plan.size_mvar.sel(bus=int(bus)).item()))
        assert (steps, float(cost)) == (f"{float(size) / 5:.0f} × 5", 100 + 2 * float(size))
    assert (total[0], float(total[4])) == ("Total", pytest.approx(plan.total_cost.item()))
    for bus, *_, state in rows:
        q = plan.q_mvar.sel(bus=int(bus))
        assert q.sel(scenario=state.split()[0]) == q.max()


def test_before_and_after_takes_the_margin_of_this_plan_alone(job):
    plan, margin, page = job
    rows = {row[0]: row[1:] for row in table_under("The grid before and after", page)}
    loads = plan.where(~plan.regulated)
    assert rows["Lowest voltage, p.u."] == [f"{loads.v_before_pu.min():.4f}", f"{loads.v_ac_pu.min():.4f}"]
    assert rows["States inside the band"] == ["2 of 3", "3 of 3"]
    assert {words: figures for words, figures in rows.items() if "in state" in words} == {
        "Load factor at collapse, in state branch:2": [
            f"{margin.max_load_factor_before:.4f}",
            f"{margin.max_load_factor:.4f}",
        ]
    }
    worst = table_under("The worst outages", page)[0]
    assert worst[0].startswith("branch:9")
    assert worst[1:3] == ["9", f"! {loads.v_before_pu.min():.4f}"]


def test_the_calls_in_a_report_make_the_plan_again(job):
    plan, margin, page = job
    names = {}
    exec(html.unescape(re.search(r"<pre>(.*?)</pre>", page, re.DOTALL)[1]), names)
    assert names["margin"].max_load_factor == pytest.approx(margin.max_load_factor.item())
    np.testing.assert_allclose(names["plan"].q_mvar, plan.q_mvar)


@pytest.mark.parametrize("name", ["comparison", "frontier", "gamma_sweep", "assessment"])
def test_the_calls_make_other_results_again(made, name):
    names = {}
    exec(how_to_run([made(name)])[0][1], names)
    np.testing.assert_allclose(names[name].stress, made(name).stress)


def test_a_secure_plan_at_the_edge_of_collapse_gets_a_caution(job):
    plan = job[0]
    assert thin_margin(plan) == ""
    assert "0.02% more load makes the voltage collapse in branch:9 (9–4)" in thin_margin(
        plan.assign(max_load_factor=1.0002)
    )


def test_the_caution_stands_once_before_the_shopping_list(job, tmp_path):
    plan = job[0].assign(max_load_factor=1.0002)
    page = written(plan.assign(message=verdict(plan)), tmp_path)
    assert page[: page.index("What to buy")].count("The margin is thin") == 1


def test_an_insecure_plan_is_not_called_checked(made, tmp_path):
    page = written([made("insecure plan"), made("margin")], tmp_path)
    standings = [row[0] for row in table_under("What is proven, and what is not", page)]
    assert (standings[0], "Checked" in standings) == ("Failed", False)
    assert "2 grids whose data differ: case30, case9" in page


def test_what_cannot_be_reported(made, tmp_path):
    for results, name, cause in (
        ([], "a.html", "at least one"),
        ([made("plan"), 3], "a.html", "not int"),
        (made("plan").q_mvar, "a.html", "not DataArray"),
        (["missing.nc"], "a.html", "no file"),
        (made("plan"), "a.pdf", r"ends in \.html"),
        (made("plan").drop_vars("kind"), "a.html", "not whole"),
    ):
        with pytest.raises(ps.InputError, match=cause):
            ps.report(results, tmp_path / name)
    assert not list(tmp_path.iterdir())
