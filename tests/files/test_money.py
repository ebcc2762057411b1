"""Costs and blanks as people type them."""

import pytest

import pyomo_stress as ps

GRID = ps.load_grid("case9")


def sites(folder, *rows, heading="bus;fixed_cost;cost_per_mvar"):
    (folder / "sites.csv").write_text("\n".join([heading, *rows]), encoding="utf-8")
    return ps.Problem(GRID, candidates=folder / "sites.csv", capacity_mvar=9).sites


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("$100", 100),
        ("1 200 €", 1200),
        ("1\u202f200,50\xa0€", 1200.5),
        ("1.200 €", 1200),
        ("$1,200", 1200),
        ("US$ 1,200.50", 1200.5),
        ("EUR 1,5k", 1500),
        ("2 M€", 2e6),
        ("CHF 1'200.-", 1200),
        ("kr. 75", 75),
        ("£20/MVAr", 20),
        ("1e3", 1000),
        ("N/A", 0),
        ("–", 0),
    ],
)
def test_a_cost_is_read(tmp_path, cell, value):
    assert sites(tmp_path, f"4;{cell};").fixed_cost.tolist() == [value]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["4;$100;", "5;;20 €"], r"several currencies \(\$, €\)"),
        (["4;100 MVA;"], "not a number"),
        (["4;$100 €;"], "not a number"),
        (["4;1,200 €;"], "could be 1.2 or 1200"),
        (["4;-$5;"], "must not be negative"),
    ],
)
def test_a_doubtful_cost_is_refused(tmp_path, rows, message):
    with pytest.raises(ps.InputError, match=message):
        sites(tmp_path, *rows)


def test_a_heading_may_name_the_currency(tmp_path):
    assert sites(tmp_path, "4;5 €", "5;7", heading="bus;Fixed cost (EUR)").fixed_cost.tolist() == [5, 7]
    with pytest.raises(ps.InputError, match="several currencies"):
        sites(tmp_path, "4;$5", heading="bus;Fixed cost (EUR)")


def test_blanks_in_other_columns_and_money_where_it_is_no_cost(tmp_path):
    read = sites(tmp_path, "4;n/a;-;-", heading="bus;q_max_mvar;kind;existing")
    assert (read.q_max[0], read.kind[0], read.existing[0]) == (0.09, "statcom", False)
    with pytest.raises(ps.InputError, match="not a number"):
        sites(tmp_path, "4;$5", heading="bus;q_max_mvar")
