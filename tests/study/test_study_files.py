"""What is wrong with a study is said before anything runs."""

import pytest
import xarray as xr

import pyomo_stress as ps
from pyomo_stress.study.inputs import gather
from pyomo_stress.study.jobs import jobs_of
from pyomo_stress.study.specification import read_study

NINE = 'cases = ["case9"]\n'


def keys_of(path):
    study, _ = read_study(path)
    return [job.key for job in jobs_of(study, gather(study, path))]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NINE + 'metods = ["linear"]', "unknown key 'metods'. Did you mean 'methods'"),
        (NINE + "load_factor = 1.1", "Did you mean 'load_factors'"),
        (NINE + "zzz = 1", "The keys are band, "),
        ('methods = ["linear"]', "the key 'cases' is missing"),
        ("cases = []", "cases: the list is empty"),
        (NINE + 'methods = ["linear", "exat"]', "methods, entry 2: Unknown method 'exat'.*Did you mean 'exact'"),
        (NINE + 'networks = ["lossy"]', "Unknown network 'lossy'"),
        (NINE + 'solvers = ["hihgs"]', "Unknown solver 'hihgs'.*Did you mean 'highs'"),
        (NINE + "devices = [2, 2]", "devices: 2 is listed twice"),
        (NINE + "load_factors = [1, 1.0]", "load_factors: 1.0 is listed twice"),
        (NINE + "devices = [1.5]", "devices, entry 1: should be a valid integer, not 1.5"),
        (NINE + "devices = [true]", "should be a valid integer, not True"),
        (NINE + "devices = [-1]", "greater than or equal to 0"),
        (NINE + "load_factors = [nan]", "finite number"),
        (NINE + "gap = 5", "gap: should be less than 1"),
        (NINE + "devices = 2\ngamma = 1e-4", "devices and gamma cannot be combined"),
        (NINE + "devices = 2\nmax_stress = 0.1", "devices and max_stress cannot be combined"),
        (NINE + 'gamma = 1e-4\nmethods = "exact"', 'gamma needs "reweighted"'),
        (NINE + 'devices = 2\nmethods = "linear"', "devices needs one of exact"),
        (NINE + "[solver_options]\npresolve = 'off'", "must be a solver's name"),
        (NINE + "[solver_options.ipopt]\ntol = 1e-9", "must be a solver that `solvers` names"),
        (NINE + "format_version = 2\nnew_key = 1", "format_version 2, and this pyomo_stress reads 1"),
        (NINE + "band = 5", "case9: band is a fraction below 1"),
        (NINE + "candidates = [5, 77]", "case9: candidates: .*77"),
        (NINE + 'candidates = "sites.csv"', "no file .*sites.csv"),
        (NINE + 'contingencies = ["branch:99"]', "branch:99"),
        (NINE + "contingency_band = 0.1", "needs contingencies"),
        (NINE + 'output = "result.csv"', "must end in .nc"),
        (NINE + 'store = "two_bus.m"', "Cannot keep the runs in"),
        ('cases = ["case31x"]', "case31x.*Did you mean"),
        ('cases = ["missing.m"]', "no file .*missing.m"),
        ('cases = ["case9", "case9"]', "'case9' is listed twice"),
        ('cases = ["case9", {case = "case9", band = 0.1}]', "two cases are called 'case9'"),
        ('cases = [{case = "case9", bnad = 0.1}]', "cases, entry 1: unknown key 'bnad'. Did you mean 'band'"),
        ('[[cases]]\ncase = "case9"\nmethods = ["ac"]', "'methods' holds for the whole study"),
        ("cases = [case9]", "not valid TOML.*line 1.*Put text in quotes"),
        ("cases = [“case9”]", "straight quotes"),
        ('cases = ["grids\\mine.m"]', "Write a path with /"),
        (NINE + "q_limits = True", "lower case"),
        (NINE + "band = 0,05", "decimals with a point"),
        ("cases = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[-40:],
)
def test_a_fault_is_named_and_nothing_is_written(write_study, tmp_path, text, message):
    with pytest.raises(ps.InputError, match=message):
        ps.run_study(write_study(text))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["study.toml", "two_bus.m"]


def test_all_faults_come_together(write_study):
    with pytest.raises(ps.InputError, match=r"(?s)3 errors.*lossy.*devices.*colour"):
        ps.run_study(write_study(NINE + 'networks = "lossy"\ndevices = "3"\ncolour = 1'))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"workers": 0}, "workers must be above zero"),
        ({"workers": 1.5}, "whole number"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
        ({"scheduler": 8786}, "must be an address"),
        ({"output": 3}, "must be a path"),
        ({"output": "no/such/folder.nc"}, "no folder"),
    ],
)
def test_bad_arguments(write_study, arguments, message):
    with pytest.raises(ps.InputError, match=message):
        ps.run_study(write_study(NINE), **arguments)


def test_the_default_output_replaces_no_other_file(write_study, tmp_path):
    xr.Dataset({"precious": 1}).to_netcdf(tmp_path / "study.nc", engine="h5netcdf")
    with pytest.raises(ps.InputError, match="is not a study's result"):
        ps.run_study(write_study(NINE))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_reads_the_same(write_study, encoding):
    path = write_study('cases = [{case = "case9", name = "Zürich"}]\ndevices = [1, 2]\n')
    expected = read_study(path)
    path.write_text(expected[1], encoding=encoding, newline="\r\n")
    assert read_study(path) == expected


@pytest.mark.parametrize(
    ("more", "method"),
    [
        ("", "linear"),
        ("devices = 1", "exact"),
        ("gamma = 0", "reweighted"),
        ("objective = 'losses'", "ac"),
        ("devices = 1\nratings = true", "ac"),
    ],
)
def test_the_default_method_suits_the_dimensions(write_study, more, method):
    path = write_study(NINE + more)
    study, _ = read_study(path)
    gather(study, path)
    assert study.methods == [method]


def test_a_case_name_does_not_mean_a_file_in_the_working_folder(write_study, tmp_path, monkeypatch):
    path = write_study(NINE)
    expected = keys_of(path)
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere" / "case9").write_text("no grid")
    monkeypatch.chdir(tmp_path / "elsewhere")
    assert keys_of(path) == expected


def test_every_setting_changes_the_key(write_study):
    settings = [
        *("", "band = 0.04", "capacity_mvar = 3", "candidates = [5]", "q_limits = true", "soft_band = true"),
        *('objective = "excess"', "scenarios = [1, 1.1]", 'contingencies = "n-1"', 'networks = "lossless"'),
        *("load_factors = 1.1", "devices = 2", "devices = 3", 'solvers = "highs"', "max_stress = 0.1", "budget = 3"),
        *('polish = "ac"', "time_limit = 5", "gap = 0.01", "per_bus = false", 'scenarios = ["case9"]'),
        *('q_limits = "matpower"', "min_load_factor = 1.1", "direction = [5]", "devices_respond = true", "years = 5"),
        *('controls = "set_points"', "ratings = true", 'kind = "capacitor"', "step_mvar = 5", "fixed_cost = 1"),
        *("cost_per_mvar = 1", "hours = [100]", "energy_price = 50", 'candidates = "none"'),
        'solvers = "highs"\n[solver_options.highs]\npresolve = "off"',
    ]
    keys = {keys_of(write_study(f"{NINE}methods = 'exact'\n{setting}"))[0] for setting in settings}
    assert len(keys) == len(settings)


def test_the_key_follows_content_and_not_names(write_study, tmp_path):
    (tmp_path / "a.csv").write_text("bus,q_max_mvar\n2,60\n")
    first = keys_of(write_study('cases = "two_bus.m"\ncandidates = "a.csv"'))
    (tmp_path / "a.csv").rename(tmp_path / "b.csv")
    (tmp_path / "two_bus.m").rename(tmp_path / "other.m")
    path = write_study('# a comment\ncandidates = "b.csv"\ncases = ["other.m"]')
    assert keys_of(path) == first
    (tmp_path / "b.csv").write_text("bus,q_max_mvar\n2,61\n")
    assert keys_of(path) != first
