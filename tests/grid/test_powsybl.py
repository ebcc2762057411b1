import zipfile

import numpy as np
import pytest

from pyomo_stress.errors import InputError, StressWarning
from pyomo_stress.grid.assembly import finish
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.grid.powsybl.network import build
from tests.grid.samples import assert_same_voltages, four_bus_tables, load_text, voltages

powsybl = pytest.importorskip("pypowsybl")

# The four-bus sample, with ten times its bus numbers.
RAW = """0, 100.0, 33, 0, 0, 50.0 / a case
first title

10,'Nord, Süd',110,3,1,1,1,1.0,0.0,1.06,0.94,1.1,0.9
20,'B',110,2,1,1,1,1.0,0.0,1.06,0.94,1.1,0.9
30,'C',110,1,1,1,1,1.0,0.0,1.06,0.94,1.1,0.9
40,'D',110,1,1,1,1,1.0,0.0,1.06,0.93,1.1,0.9
0 / END OF BUS DATA
20,'1',1,1,1,20,5,0,0,0,0,1,1,0
30,'1',1,1,1,60,25,0,0,0,0,1,1,0
40,'1 ',1,1,1,40,15,0,0,0,0,1,1,0
0 / END OF LOAD DATA
30,'1',1,0,5
0 / END OF FIXED SHUNT DATA
10,'1',0,0,90,-90,1.03,0,100,0,1,0,0,1,1,100,200,10,1,1
20,'1',50,0,40,-40,1.01,0,100,0,1,0,0,1,1,100,100,0,1,1
0 / END OF GENERATOR DATA
10,20,'1',0.01,0.08,0.02,0,0,0,0,0,0,0,1,1,0,1,1
10,30,'1',0.02,0.12,0.03,0,0,0,0,0,0,0,1,1,0,1,1
20,40,'1',0.01,0.10,0.02,0,0,0,0,0,0,0,1,1,0,1,1
0 / END OF BRANCH DATA
30,40,0,'1',1,1,1,0,0,2,'T',1,1,1
0,0.09,100
0.98,0,2,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
1,0
0 / END OF TRANSFORMER DATA
Q
"""


def expected_voltages():
    case = four_bus_tables()
    case["branch"][3, 4] = 0
    return voltages(load_grid(case)).rename(lambda number: number * 10)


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


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8", "\n"), ("cp1252", "\r\n"), ("utf-16", "\r\n")])
def test_a_raw_file_equals_the_same_case_in_matpower(tmp_path, encoding, line_end):
    grid = load_text(tmp_path, RAW.replace("\n", line_end), "CASE.RAW", encoding)
    assert_same_voltages(voltages(grid), expected_voltages(), 1e-9)
    assert (grid.buses.name[0], grid.buses.v_min[3], grid.buses.v_max[3]) == ("Nord, Süd", 0.93, 1.06)
    assert ["Windows-1252" in note for note in grid.notes] == [True] * (encoding == "cp1252")


@pytest.mark.parametrize("name", ["ieee300", "micro_grid_be_network", "four_substations_node_breaker_network"])
def test_raw_files_equal_pypowsybls_flow(tmp_path, name):
    getattr(powsybl.network, f"create_{name}")().save(tmp_path / "case", "PSS/E")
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

    grid = finish(build(network(), "micro", None, []))
    assert_equals_own_flow(grid, network())
    assert np.abs(grid.nodes.fixed_injection[grid.buses.node]).max() < 1e-7
    assert "regulate another bus" in grid.notes[-1]


def test_an_inductive_admittance_load_has_negative_yq(tmp_path):
    with pytest.warns(StressWarning, match="Voltage-dependent loads.*B40"):
        grid = load_text(tmp_path, RAW.replace("40,15,0,0,0,0", "10,0,10,5,20,-10"), "case.raw")
    assert_same_voltages(voltages(grid), expected_voltages(), 1e-9)


def test_a_switching_device_joins_its_buses(tmp_path):
    powsybl.network.create_ieee14().save(tmp_path / "case", "PSS/E")
    start = "BEGIN SYSTEM SWITCHING DEVICE DATA\n"
    text = (tmp_path / "case.raw").read_text().replace(start, f"{start}10,14,'@1',0.0001{',0' * 12},1,1,1,2,'x'\n")
    v = voltages(load_text(tmp_path, text, "switched.raw"))
    assert v[10] == pytest.approx(v[14], abs=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RAW[: RAW.index("20,40,")], "ends in its branch data"),
        (RAW.replace("100.0, 33", "100.0, 30"), "version 30.*Save it as"),
        (RAW.replace("0.12", "0.l2"), "line 19: '0.l2'"),
        (RAW.replace("20,40,", "20,41,"), "bus not found J: 41"),
        (RAW.replace("30,'1',1,1,1,60", "31,'1',1,1,1,60"), "line 10: .*unknown bus"),
        (RAW.replace("'D',110,1", "'D',110,4"), "isolated.*40"),
        ("bus,q\n1,2\n", "not a PSS/E RAW file"),
    ],
    ids=["cut short", "version", "number", "branch bus", "load bus", "isolated", "other text"],
)
def test_bad_raw_files_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_text(tmp_path, text, "case.raw")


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
