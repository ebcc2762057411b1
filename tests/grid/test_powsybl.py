import warnings
import zipfile

import numpy as np
import pytest

from pyomo_stress.errors import InputError, StressWarning
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.grid.powsybl.network import grid_from_powsybl
from pyomo_stress.problem.controls import with_shunts, with_taps
from tests.grid.samples import assert_same_voltages, voltages

powsybl = pytest.importorskip("pypowsybl")
pytestmark = pytest.mark.filterwarnings('ignore:Column ".*deprecated:DeprecationWarning')


def assert_equals_own_flow(grid, network):
    """Compared as sets of voltages, with the same reference, so that no mapping of ours is trusted."""
    generators = network.get_generators()
    names = {label.removeprefix("gen:") for label in grid.generators.label[grid.generators.reference]}
    slack = generators.bus_id[generators.index.isin(names) | generators.name.isin(names)]
    options = {"slackBusSelectionMode": "NAME", "slackBusesIds": ",".join(slack), "newtonRaphsonConvEpsPerEq": "1e-9"}
    parameters = powsybl.loadflow.Parameters(
        distributed_slack=False, use_reactive_limits=False, provider_parameters=options
    )
    powsybl.loadflow.run_ac(network, parameters)
    network.per_unit = True
    ours = voltages(grid).groupby(grid.buses.node).first()
    np.testing.assert_allclose(np.sort(ours), np.sort(network.get_buses().v_mag), atol=1e-6, rtol=0)
    assert not any("not modelled" in note for note in grid.notes)


def test_a_raw_file_equals_pypowsybls_flow(tmp_path):
    powsybl.network.create_ieee300().save(tmp_path / "case", "PSS/E")
    assert_equals_own_flow(load_grid(tmp_path / "case.raw"), powsybl.network.load(tmp_path / "case.raw"))


@pytest.mark.parametrize(
    ("name", "bus"),
    [
        ("eurostag_tutorial_example1_with_tie_lines_and_areas", "NGEN"),
        ("four_substations_node_breaker_network", "S1VL1_BBS"),
    ],
)
def test_cgmes_equals_pypowsybls_flow(tmp_path, name, bus):
    path = tmp_path / "model.zip"
    path.write_bytes(getattr(powsybl.network, f"create_{name}")().save_to_binary_buffer("CGMES").getvalue())
    grid = load_grid(path)
    assert bus in grid.buses.label
    assert_equals_own_flow(grid, powsybl.network.load(path))
    with zipfile.ZipFile(path) as archive:
        archive.extractall(tmp_path / "model")
    assert_same_voltages(voltages(load_grid(tmp_path / "model")), voltages(grid), 1e-9)


@pytest.mark.parametrize(
    ("declared", "encoding", "name"),
    [("windows-1251", "cp1251", "Тула"), ("UTF-16", "utf-16", "Тула"), ("UTF-8", "cp1252", "Köln")],
)
def test_cgmes_encodings(tmp_path, declared, encoding, name):
    network = powsybl.network.create_four_substations_node_breaker_network()
    with zipfile.ZipFile(network.save_to_binary_buffer("CGMES")) as archive:
        for member in archive.namelist():
            text = archive.read(member).decode().replace("UTF-8", declared).replace(">S1VL1_BBS<", f">{name}<")
            (tmp_path / member).write_bytes(text.encode(encoding))
    grid = load_grid(tmp_path)
    assert name in grid.buses.label
    assert any("Windows-1252" in note for note in grid.notes) == (encoding == "cp1252")


@pytest.mark.parametrize("merged", [False, True], ids=["boundary lines", "tie lines"])
def test_the_cgmes_test_grids_with_an_open_line(merged):
    def network():
        belgium = powsybl.network.create_micro_grid_be_network()
        belgium.update_lines(id=belgium.get_lines().index[0], connected1=False)
        if merged:
            belgium.merge([powsybl.network.create_micro_grid_nl_network()])
        return belgium

    grid = grid_from_powsybl(network(), "micro", [])
    assert_equals_own_flow(grid, network())
    assert np.abs(grid.nodes.fixed_injection[grid.buses.node]).max() < 1e-7
    assert any("regulate another bus" in note for note in grid.notes)


@pytest.mark.parametrize(
    ("member", "text", "message"),
    [
        ("a.txt", "x", "no CGMES files"),
        ("a_EQ.xml", "<a/>", "cannot read"),
        ("a_TP.xml", "<a>\n<b", "'a_TP.xml', line 2: not valid XML"),
        ("a_EQ.xml", '<!DOCTYPE a [<!ENTITY b SYSTEM "other.xml">]><a>&b;</a>', "external XML entity"),
    ],
)
def test_other_archives_are_refused(tmp_path, member, text, message):
    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        archive.writestr(member, text)
    with pytest.raises(InputError, match=message):
        load_grid(tmp_path / "model.zip")


def test_cgmes_without_its_topology(tmp_path):
    with zipfile.ZipFile(powsybl.network.create_ieee9().save_to_binary_buffer("CGMES")) as archive:
        archive.extractall(tmp_path, [name for name in archive.namelist() if "_TP" not in name])
    with pytest.raises(InputError, match="needs its TP file"):
        load_grid(tmp_path)


def test_cgmes_without_generators(tmp_path):
    network = powsybl.network.create_ieee9()
    network.remove_elements(network.get_generators().index.tolist())
    network.save(tmp_path / "model.zip", "CGMES")
    with pytest.raises(InputError, match="no reference"):
        load_grid(tmp_path / "model.zip")


@pytest.mark.parametrize(
    ("form", "name"), [("XIIDM", "a.xiidm"), ("XIIDM", "a.xml"), ("JIIDM", "a.jiidm"), ("BIIDM", "a.biidm")]
)
def test_iidm_equals_pypowsybls_flow(tmp_path, form, name):
    network = powsybl.network.create_ieee14()
    network.save(tmp_path / f"saved.{form.lower()}", form)
    grid = load_grid((tmp_path / f"saved.{form.lower()}").rename(tmp_path / name))
    assert (grid.buses.label[0], grid.branches.label[0], grid.branches.to_bus[0]) == ("B1", "line:L1-2-1", "B2")
    assert_equals_own_flow(grid, network)


def test_pypowsybls_deprecations_do_not_reach_the_user(tmp_path):
    powsybl.network.create_ieee14().save(tmp_path / "a.xiidm", "XIIDM")
    with warnings.catch_warnings(action="error", category=DeprecationWarning):
        assert len(load_grid(tmp_path / "a.xiidm").buses.label) == 14


def test_ucte_with_its_rating_and_tap(tmp_path):
    text = """##C 2007.05.01
##N
##ZBE
BBE1AA1  Brussels     0 3 400.00 100.000 20.0000 -300.00 0.00000 9000.00 -9000.0 9000.00 -9000.0
BBE2AA1  Liege        0 0        150.000 50.0000 0.00000 0.00000
BBE2AA2  Liege low    0 0        50.0000 20.0000 0.00000 0.00000
##L
BBE1AA1  BBE2AA1  1 0 1.0000 30.000 10.00000   1500
##T
BBE2AA2  BBE2AA1  1 0 225.0 400.0 500.0 0.1000 10.000 0.000000 0.0000   1200
##R
BBE2AA2  BBE2AA1  1 1.250 10   2
"""
    (tmp_path / "grid.uct").write_text(text)
    grid = load_grid(tmp_path / "grid.uct")
    assert_equals_own_flow(grid, powsybl.network.load(tmp_path / "grid.uct"))
    b = grid.branches
    assert b.rating_from[0] * grid.base_mva == pytest.approx(np.sqrt(3) * 380 * 1.5)
    assert (b.tap_min[1], b.tap_position[1], b.tap_max[1], b.rates_current[0]) == (-10, 2, 10, True)


def test_moved_taps_and_shunts_are_the_files_own_steps():
    def network():
        return powsybl.network.create_micro_grid_nl_network()

    grid, moved = grid_from_powsybl(network(), "micro", []), network()
    taps, shunt = moved.get_ratio_tap_changers(), moved.get_shunt_compensators().index[0]
    moved.update_ratio_tap_changers(id=taps.index.tolist(), tap=(taps.tap + 3).tolist())
    moved.update_shunt_compensators(id=shunt, section_count=0)
    rows = np.flatnonzero(grid.branches.tap_end)
    ours = with_shunts(with_taps(grid, rows, grid.branches.tap_position[rows] + 3), np.array([0]), np.array([0.0]))
    assert len(rows) == len(taps)
    theirs = grid_from_powsybl(moved, "micro", [])
    assert np.abs(theirs.ybus - grid.ybus).max() > 0.1
    assert_same_voltages(voltages(ours), voltages(theirs), 1e-6)


def test_a_model_in_which_no_machine_regulates_is_read_from_its_solved_state():
    network = powsybl.network.create_ieee14()
    powsybl.loadflow.run_ac(network, powsybl.loadflow.Parameters(distributed_slack=False))
    solved, machines = network.get_buses().v_mag, network.get_generators()
    network.update_generators(machines.assign(target_q=-machines.q)[["target_q"]])
    network.update_generators(machines.assign(voltage_regulator_on=False)[["voltage_regulator_on"]])
    with pytest.warns(StressWarning, match="No machine has its voltage control enabled.*B1-G.*solved voltage"):
        grid = grid_from_powsybl(network, "off", [])
    nominal = network.get_buses().voltage_level_id.map(network.get_voltage_levels().nominal_v)
    np.testing.assert_allclose(np.sort(voltages(grid)), np.sort(solved / nominal), atol=1e-5)
    assert not grid.doubts


def test_a_model_that_was_changed_after_its_flow_is_doubted():
    network = powsybl.network.create_ieee14()
    powsybl.loadflow.run_ac(network)
    network.update_loads(id="B14-L", q0=25)
    assert "most at bus B14 " in grid_from_powsybl(network, "changed", []).doubts[0]


def test_a_transformer_without_impedance_is_an_ideal_one():
    network = powsybl.network.create_ieee14()
    network.update_2_windings_transformers(id="T4-7-1", r=0, x=0)
    v = voltages(grid_from_powsybl(network, "ideal", []))
    assert v["B7"] == pytest.approx(v["B4"] / 0.978, abs=1e-5)


def test_a_cgmes_model_without_set_powers_takes_those_of_its_solved_state(tmp_path):
    network = powsybl.network.create_ieee9()
    powsybl.loadflow.run_ac(network, powsybl.loadflow.Parameters(distributed_slack=False))
    with zipfile.ZipFile(network.save_to_binary_buffer("CGMES")) as archive:
        archive.extractall(tmp_path / "whole")
        archive.extractall(tmp_path / "part", [name for name in archive.namelist() if "_SSH" not in name])
    with pytest.warns(StressWarning, match="without a set power"):
        grid = load_grid(tmp_path / "part")
    assert_same_voltages(voltages(grid), voltages(load_grid(tmp_path / "whole")), 1e-4)
    next((tmp_path / "part").glob("*_SV*")).unlink()
    with pytest.raises(InputError, match="needs its SSH file"):
        load_grid(tmp_path / "part")
