"""Every public function and class gives its arguments, has an example that runs, and is in the API reference."""

import doctest
import inspect
import re

import matplotlib
import pytest
from matplotlib import pyplot

import pyomo_stress as ps
from tests.planning import ROOT

PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (ps, ps.models, ps.solvers)
    for name in package.__all__
    if callable(getattr(package, name))
}
CALLED = [name for name, thing in PUBLIC.items() if not (inspect.isclass(thing) and issubclass(thing, Exception))]
FUNCTIONS = [name for name in CALLED if inspect.isfunction(PUBLIC[name])]


@pytest.mark.filterwarnings("ignore:tap_dependency_table")  # pandapower's own cases are older than its reader
@pytest.mark.parametrize("name", CALLED)
def test_the_examples_run(name, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    runner, said = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS), []
    for examples in doctest.DocTestFinder().find(PUBLIC[name], name, globs={"__name__": "example"}):
        runner.run(examples, out=said.append)
    pyplot.close("all")
    assert runner.tries, "It has no example."
    assert not runner.failures, "".join(said)


@pytest.mark.parametrize("name", [*FUNCTIONS, "pyomo_stress.Problem"])
def test_every_argument_is_described(name):
    described = set(re.findall(r"^ {4}\**(\w+):", inspect.getdoc(PUBLIC[name]), re.MULTILINE))
    assert set(inspect.signature(PUBLIC[name]).parameters) - described == set()


def test_the_api_reference_lists_every_public_name():
    assert set(re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)) == set(PUBLIC)
