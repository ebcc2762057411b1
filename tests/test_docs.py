"""Every Python example in the manual runs, prints what the page says it prints, and every link leads somewhere."""

import re
import shutil

import matplotlib
import pytest

from tests.planning import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.filterwarnings("ignore:tap_dependency_table")  # pandapower's own cases are older than its reader
@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda p: p.name)
def test_examples(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    shutil.copytree(ROOT / "cases", tmp_path / "cases")
    (tmp_path / "studies").mkdir()
    for study in (ROOT / "studies").glob("*.toml"):
        shutil.copy(study, tmp_path / "studies")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for code, output in EXAMPLE.findall(page.read_text()):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        assert not output or printed.split() == output.split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
