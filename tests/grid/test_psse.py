import csv
from pathlib import Path

import numpy as np
import pytest

import pyomo_stress as ps
from pyomo_stress.errors import InputError, StressWarning
from pyomo_stress.grid.library import matpower_case
from pyomo_stress.grid.psse.reading import read_case
from pyomo_stress.physics.acflow import mismatch, solve_flow
from tests.grid.raw_files import as_raw, random_grid, three_buses
from tests.grid.samples import assert_same_voltages, load_text, voltages

INPUTS = Path(__file__).parents[1] / "data" / "inputs"
EXPECTED = list(csv.DictReader((INPUTS / "expected.csv").read_text().splitlines()))
CONVERTER = "1,25,15,0,10,110,0.9,1,1.5,0.51,0.00625"
EVERYTHING = {
    "kinds": (3, 2, 1),
    "generator": "2,'1',10,0,50,-50,0.97,3",
    "transformer": "1,3,0,'T',1,1,1,0,0,2,'',1\n0,0.3,100\n1.02,0,0,0,0,0,1,0,1.1,0.9,1.1,0.9,21,1\n1",
    "correction": "1,0.9,1.2,1.1,0.8",
    "dc": f"'DC',1,5,10,110\n1,{CONVERTER}\n3,{CONVERTER}",
    "vsc": "'V',1,1\n1,1,2,100,1\n2,2,2,5,0.95",
    "mtdc": f"'M',2,2,1,1,2\n1,{CONVERTER},5\n2,{CONVERTER},110\n1,1\n2,2\n1,2,'1',1,5",
    "facts": "'F',2,3,1,5,1,1,0",
    "switched": "3,1,0,1,1.05,0.95,0,100,'',5,2,5",
    "gne": "'G','model',1,3,2,0,0\n0,1,3\n0,0",
    "machine": "3,'1',1,1,2,1,1,1,1,1,5,110,2,3,1,1,1,1,1,0.01,0.1,3,0.02,0.1",
}


def read(folder, **sections):
    return load_text(folder, three_buses(**sections), "case.raw")


def solved(grid, q_limits=False):
    """The voltage and the regulating sources' MVAr at each bus."""
    voltage, node = solve_flow(grid, q_limits=q_limits).voltage, grid.buses.node
    return np.abs(voltage)[node], mismatch(grid, voltage).imag[node] * grid.base_mva


def saved(grid, q_limits=False):
    at_buses = solve_flow(grid, q_limits=q_limits).voltage[grid.buses.node]
    return [f"{abs(v):.5f},{np.angle(v, deg=True):.4f}" for v in at_buses]


@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: row["file"])
def test_small_grids_have_their_reference_voltage(row):
    result = ps.assess(ps.Problem(INPUTS / row["file"], q_limits=row["q_limits"] == "1"))
    tolerance = 1e-3 if row["file"].startswith("lcc") else 2e-4
    assert result.v_before_pu.sel(bus=int(row["bus"])) == pytest.approx(float(row["v_pu"]), abs=tolerance)


@pytest.mark.parametrize("name", ["t_psse_case2.raw", "t_psse_case3.raw"])
def test_cases_solved_by_other_programs_give_their_voltages_back(name):
    """Those of MATPOWER's own tests. The second is PSS/E's sample, with every kind of DC line and FACTS device."""
    path = matpower_case("case9").parents[1] / "lib" / "t" / name
    grid, case = ps.load_grid(path), read_case(path.read_text(), name)
    in_file = np.abs(case.voltage[np.isin(case.numbers, grid.buses.label)])
    assert np.abs(solved(grid, q_limits=True)[0] - in_file).max() < 1e-4
    assert not grid.doubts


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8", "\n"), ("cp1252", "\r\n"), ("utf-16", "\r\n")])
def test_names_limits_and_labels_in_any_encoding(tmp_path, encoding, line_end):
    text = three_buses(
        bus="40,'Nord, Süd',110,1,1,1,1,1,0,1.06,0.93",
        branch="3,-40,' 1',0,1D-1\n3,40,' 1',0,0.1",
        transformer="1,3,,'T '\n0,0.3\n0\n0",
    )
    grid = load_text(tmp_path, text.replace("\n", line_end), "CASE.RAW", encoding)
    assert (grid.buses.name[3], grid.buses.v_min[3], grid.buses.v_max[3]) == ("Nord, Süd", 0.93, 1.06)
    assert grid.branches.label[1:].tolist() == ["line:L-2-3-1", "line:L-3-40- 1", "line:L-3-40- 1#2", "trafo:T-1-3-T"]
    assert (grid.generators.label[0], grid.branches.to_bus[2]) == ("gen:B1-G1", "40")
    assert ["Windows-1252" in note for note in grid.notes] == [True] * (encoding == "cp1252")


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ({"load": "3,'2',1,1,1,0,0,10,5,20,-10"}, {"load": "3,'2',1,1,1,30,15"}),
        ({"load": "3,'2',1,1,1,9,4,0,0,0,0,1,1,0,5,1,1"}, {"load": "3,'2',1,1,1,4,3"}),
        ({"generator": "3,'1',30,5,99,-99,1" + "," * 20 + "3,-0.8"}, {"load": "3,'2',1,1,1,-30,22.5"}),
        ({"generator": "3,'1',30,5,99,-99,1" + "," * 20 + "2,0.96"}, {"load": "3,'2',1,1,1,-30,-8.75"}),
        ({"facts": "'F',2,3,3,0,0,1,0,,,,,,,,,0.02,0.12"}, {"branch": "2,3,'2',0.02,0.12"}),
        ({"vsc": "'V',1,0\n1,1,2,100,1\n3,2,2,20,0.8"}, {"load": "3,'2',1,1,1,-20,-15"}),
        ({"bus": "4", "branch": "3,4,'1',0,0", "shunt": "4,'1',1,0,9"}, {"shunt": "3,'1',1,0,9"}),
    ],
    ids=["current and admittance", "embedded", "power factor", "wind limits", "series", "vsc", "no impedance"],
)
def test_records_that_mean_the_same(tmp_path, given, meant):
    ours, theirs = (solved(read(tmp_path, kinds=(3, 1, 2), **sections), True)[0] for sections in (given, meant))
    np.testing.assert_allclose(ours[: len(theirs)], theirs, atol=1e-9)


def test_plants_share_a_remote_bus_by_their_percentages(tmp_path):
    def plants(most):
        generators = f"2,'1',0,0,{most},-99,1,3,,,,,,,1,25\n4,'1',0,0,99,-99,1,3,,,,,,,1,75"
        return read(tmp_path, kinds=(3, 2, 1), bus="4,'',110,2", branch="3,4,'1',0,0.1", generator=generators)

    v, q = solved(plants(99))
    assert (v[2], q[3]) == pytest.approx((1, 3 * q[1]))
    v, q = solved(plants(5), q_limits=True)
    assert (v[2], q[1]) == pytest.approx((1, 5))


def test_a_remote_plant_at_its_limit_is_right_with_limits_and_without(tmp_path):
    with pytest.warns(StressWarning, match="regulate another bus.*B2-G1"):
        grid = read(tmp_path, kinds=(3, 2, 1), generator="2,'1',0,0,20,-20,1,3")
    assert solved(grid)[0][2] == pytest.approx(1)
    np.testing.assert_allclose(solved(grid, True)[0], solved(read(tmp_path, load="2,'2',1,1,1,0,-20"))[0])


def test_a_dc_line_of_two_terminals_is_the_same_in_either_record(tmp_path):
    two, many = (
        read(tmp_path, dc=f"'DC',1,5,5,110\n1,{CONVERTER}\n2,{CONVERTER}"),
        read(tmp_path, mtdc=EVERYTHING["mtdc"]),
    )
    np.testing.assert_allclose(two.nodes.fixed_injection, many.nodes.fixed_injection, atol=1e-9)
    assert -two.nodes.fixed_injection.real.sum() * 100 == pytest.approx(5 * (5 / 110.23) ** 2, rel=1e-3)


def test_an_induction_motor_draws_the_power_of_its_circuit(tmp_path):
    grid = read(tmp_path, machine=EVERYTHING["machine"])
    slip = np.linspace(1e-4, 0.05, 5000)
    drawn = 5 * solved(grid)[0][2] ** 2 / (0.01 + 0.1j + 1 / (1 / 3j + 1 / (0.02 / slip + 0.1j))).conj()
    assert -100 * grid.nodes.fixed_injection[2] == pytest.approx(np.interp(3, drawn.real, drawn), abs=1e-3)


def test_a_solved_case_is_held_at_its_saved_state(tmp_path):
    unsolved = read(tmp_path, **EVERYTHING)
    with pytest.warns(StressWarning, match="Held at the operating point saved in the file"):
        grid = read(tmp_path, voltages=saved(unsolved, True), **EVERYTHING)
    np.testing.assert_allclose(solved(grid, True)[0], solved(unsolved, True)[0], atol=2e-5)
    assert not grid.doubts


def test_a_set_point_that_was_changed_after_the_flow_counts(tmp_path):
    before = read(tmp_path, kinds=(3, 2, 1), generator="2,'1',0,0,200,-200,0.97,3")
    grid = read(tmp_path, kinds=(3, 2, 1), generator="2,'1',0,0,200,-200,0.99,3", voltages=saved(before))
    assert solved(grid)[0][2] == pytest.approx(0.99)
    assert "saved in the file" in grid.doubts[0]


def test_equipment_that_the_solved_case_did_without_is_left_out_and_doubted(tmp_path):
    plain = read(tmp_path)
    grid = read(tmp_path, voltages=saved(plain), dc=EVERYTHING["dc"])
    assert_same_voltages(voltages(grid), voltages(plain))
    assert grid.doubts[0].startswith("Left out DC lines (DC)")


def test_a_device_without_a_model_needs_a_solved_state(tmp_path):
    device, drawing = "'G','model',1,3,0,0,0\n1,1,3", read(tmp_path, load="3,'2',1,1,1,7,3")
    assert "GNE devices (G)" in read(tmp_path, gne=device).doubts[0]
    assert_same_voltages(voltages(read(tmp_path, gne=device, voltages=saved(drawing))), voltages(drawing), 2e-5)


def test_a_transformers_charging_is_shared_where_the_solved_case_has_it_so(tmp_path):
    as_line, transformer = read(tmp_path, branch="2,3,'2',0,0.2,0.1"), "2,3,0,'T',1,1,1,0,0.1\n0,0.2\n1\n1"
    assert_same_voltages(voltages(read(tmp_path, transformer=transformer, voltages=saved(as_line))), voltages(as_line))
    tapped = {"bus": "4", "load": "4,'1',1,1,1,5,2", "transformer": "3,4,0,'T',1,1,1,0,-0.1\n0,0.2\n0.9\n1"}
    halves = {"shunt": f"3,'1',1,0,{-5 / 0.9**2}\n4,'1',1,0,-5", "transformer": "3,4,0,'T'\n0,0.2\n0.9\n1"}
    behind_ratio = read(tmp_path, **tapped | halves)
    *state, last = saved(behind_ratio)
    grid = read(tmp_path, **tapped | {"bus": f"4,'',110,1,1,1,1,{last}"}, voltages=state)
    assert_same_voltages(voltages(grid), voltages(behind_ratio))
    at_first_bus = read(tmp_path, branch="2,3,'2',0,0.2", shunt="2,'1',1,0,10")
    for state in (saved(at_first_bus), ("1,0",) * 3):
        assert_same_voltages(voltages(read(tmp_path, transformer=transformer, voltages=state)), voltages(at_first_bus))


def test_windings_without_impedance_are_ideal(tmp_path):
    v = solved(read(tmp_path, bus="4", load="4,'1',1,1,1,5", transformer="1,4,0,'T'\n0,0\n0.95\n1"))[0]
    assert v[3] == pytest.approx(1.02 / 0.95, abs=1e-6)
    star = read(tmp_path, transformer="1,2,3,'T'\n0,0.1,100,0,0.3,100,0,0.2,100\n0.97\n1\n1")
    pair = read(tmp_path, transformer="1,2,0,'T'\n0,0.1\n0.97\n1\n1,3,0,'T'\n0,0.2\n0.97\n1")
    assert_same_voltages(voltages(star), voltages(pair))


def test_tables_between_windings_go_by_the_adjustable_winding(tmp_path):
    def three_windings(zcod, x12, x31, table):
        head = f"1,2,3,'T',1,1,1,0,0,2,'',1,1,1,0,1,0,1,0,1,'',{zcod}\n0,{x12},100,0,0.3,100,0,{x31},100"
        windings = (
            f"1.05,0,0{',0' * 12},1,0,0,1.1,0.9,1.1,0.9,33,{table}\n1\n1,0,0{',0' * 15},1.1,0.9,1.1,0.9,33,{table}"
        )
        text = three_buses(transformer=f"{head}\n{windings}", correction="1,0.9,0.8,0,1.1,1.2,0")
        for section in ("2,3,'1',0.02,0.12\n0", "0,100,33\n\n"):  # the two that revision 35 adds
            text = text.replace(section, f"{section}\n0")
        return voltages(load_text(tmp_path, text.replace("0,100,33", "0,100,35"), "case.raw"))

    assert_same_voltages(three_windings(1, 0.1, 0.25, 1), three_windings(0, 0.11, 0.275, 0))


def test_a_series_device_of_revision_29_has_one_field_less(tmp_path):
    def with_device(revision, share):
        lines = as_raw(grid, revision).split("\n")
        lines.insert(-3, f"1,{near},{far},3,0,0,1,0,9999,0.9,1.1,1,0,0.05,{share}1,0.01,0.2")
        return voltages(load_text(tmp_path, "\n".join(lines), "case.raw"))

    grid = random_grid(0)
    near, far = list(grid["kv"])[3:5]
    assert_same_voltages(with_device(29, ""), with_device(30, "100,"))


def test_a_jumper_that_was_solved_as_one_bus(tmp_path):
    def with_jumper(reactance, mvar, state=("1,0",) * 4):
        sections = {"bus": f"4,'',110,1,1,1,1,{state[3]}", "branch": f"1,4,'J',0,{reactance}"}
        return read(tmp_path, voltages=state, load=f"4,'1',1,1,1,0,{mvar}", **sections)

    fused = saved(with_jumper(0, 300))
    assert solved(with_jumper(2.9e-4, 300, fused))[0][3] == pytest.approx(1.02, abs=5e-5)
    assert with_jumper(2.9e-4, 0, fused).branches.y_ft[-1] == pytest.approx(1j / 2.9e-4)


@pytest.mark.parametrize(("p", "q"), [(0, 0), (20, 10)])
def test_the_saved_state_shows_whether_a_generator_at_a_load_bus_ran(tmp_path, p, q):
    meant = read(tmp_path, kinds=(3, 1, 2), generator=f"3,'1',{p},{q},{q},{q}")
    assert_same_voltages(voltages(read(tmp_path, voltages=saved(meant), generator="3,'1',20,10")), voltages(meant))


def test_what_is_out_of_service_is_known_by_its_buses(tmp_path):
    grid = read(tmp_path, branch="1,-3,'7',0,1,,,,,,,,,0", generator="3,'2'")
    assert grid.switched_off == (("line:L-1-3-7", ("1", "3")), ("gen:B3-G2", ("3",)))


def test_swing_buses(tmp_path):
    assert read(tmp_path, kinds=(3, 1, 3), generator="3,'1'").reference.tolist() == [True, False, True]
    assert read(tmp_path, kinds=(2, 1, 2), generator="3,'1',80").reference.tolist() == [False, False, True]
    plain = read(tmp_path)
    bare = three_buses(voltages=saved(plain)).replace("1,'1',70,0,300,-300,1.02\n", "")
    assert_same_voltages(voltages(load_text(tmp_path, bare, "bare.raw")), voltages(plain))


@pytest.mark.parametrize(
    ("any_order", "mvar"), [(0, [-4, 0, 5, 10, 22]), (1, [-4, 0, 1, 5, 6, 8, 10, 12, 13, 17, 18, 22])]
)
def test_the_steps_of_a_switched_shunt(tmp_path, any_order, mvar):
    shunts = read(tmp_path, switched=f"3,1,{any_order},1,1.05,0.95,0,100,'',10,1,-4,2,5,1,12").shunts
    np.testing.assert_allclose(shunts.admittances[0].imag * 100, mvar)
    assert (shunts.label[0], shunts.step[0]) == ("shunt:B3-SwSH1", mvar.index(10) - 1)


def test_what_revision_34_added(tmp_path):
    """Switching devices, and complex correction tables that run over several lines."""
    records = random_grid(1)
    first, last = list(records["kv"])[3:5]
    lines = [line.partition(" / ")[0] for line in as_raw(records, 34).split("\n")]
    ends = [n for n, line in enumerate(lines) if n > 2 and line.strip() == "0"]
    lines[ends[11]] = "7" + ", -9, 2, 0.1" * 6 + "\n0.0, 3, 0.2, 0, 0, 0\n0"
    lines[ends[7]] = f"{first},{last},0,'X'\n0,0.1\n1,0,0{',0' * 19},7\n1\n0"
    lines[ends[6]] = f"{first},{last},'@1',0.001{',0' * 12},1\n{first},{last},'@2',0.001{',0' * 12},0\n0"
    b = load_text(tmp_path, "\n".join(lines), "case.raw").branches
    impedance = dict(zip(b.label.tolist(), -1 / b.y_ft, strict=True))
    assert impedance[f"trafo:T-{first}-{last}-X"] == pytest.approx(0.1j * (3 + 0.2j))
    assert impedance[f"line:L-{first}-{last}-@1"] == pytest.approx(0.001j)
    assert f"line:L-{first}-{last}-@2" not in impedance


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (three_buses().partition("2,3,'1'")[0], "line 15: the file ends in its branch data"),
        (three_buses().replace("100,33", "100,28"), "line 1: .*revision 28.*Save it as"),
        (three_buses().replace("0.12", "0.l2"), "line 15: '0.l2' is not a number"),
        (three_buses(branch="2,41,'1',0,1"), "line 16: JBUS is '41', an unknown bus"),
        (three_buses(load="31"), "line 10: .*unknown bus"),
        (three_buses(bus="3"), "line 7: .*duplicate"),
        (three_buses(kinds=(3, 1, 4)), "line 15: .*isolated.*3"),
        (three_buses(transformer="1,3,0,'1'\n0,0.1\n1\nx"), "line 20: 'x' is not a number, as WINDV2"),
        ("bus,q\n1,2\n", "not a PSS/E RAW file"),
        ('{"network": {"caseid": {"fields": [], "data": [0]}, "bus": {"fields": ["ibus"], "data": ["a"]}}}', "row 1"),
    ],
    ids=["cut short", "revision", "number", "branch", "load", "twice", "isolated", "winding", "other text", "rawx"],
)
def test_bad_files_are_named_with_their_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_text(tmp_path, text, "case.raw")
