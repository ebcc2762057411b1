import ast

import pytest

import pyomo_stress as ps
from tests.planning import ROOT

LAYERS = [
    *("advice", "errors", "options", "progress", "files", "grid", "physics", "problem", "models", "solvers"),
    *("results", "analysis", "methods", "control", "study", "cli"),
]
SOURCES = [path for path in (ROOT / "pyomo_stress").rglob("*.py") if path.parent.name != "pyomo_stress"]


def test_imports_point_up_the_layers():
    for path in SOURCES:
        own = LAYERS.index(path.relative_to(ROOT).parts[1])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("pyomo_stress."):
                assert LAYERS.index(node.module.split(".")[1]) <= own, f"{path} imports {node.module}"


@pytest.mark.parametrize("package", [ps, ps.models, ps.solvers], ids=lambda package: package.__name__)
def test_every_public_name_exists_and_is_documented(package):
    for name in package.__all__:
        assert getattr(package, name).__doc__, name
