import html
import json
import os
import re
import shutil
import subprocess

import pytest

from pyomo_stress.results.plots import plots_of
from pyomo_stress.results.report import write_report
from pyomo_stress.results.tables import summarise

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
# The report runs no script, so a page around it takes the measurements.
PROBE = """<!DOCTYPE html><pre id="found"></pre><iframe src="report.html" width="420" onload="
  const page = this.contentDocument;
  found.textContent = JSON.stringify({
    title: page.title,
    verdict: page.querySelector('.verdict').innerText,
    tags: [...new Set([...page.querySelectorAll('*')].map(element => element.localName))],
    sources: [...page.querySelectorAll('[src], [href]')].map(element => element.src.slice(0, 14)),
    widths: [...page.images].map(image => image.naturalWidth),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    standard: page.compatMode,
  })"></iframe>"""


@pytest.mark.parametrize("name", ["no plan", "frontier", "margin"])
def test_a_report_holds_the_verdict_the_tables_the_plots_and_the_settings(made, name, tmp_path):
    result = made(name)
    write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    texts = set(map(html.unescape, re.findall(r">([^<>]*)<", page)))
    summary = summarise(result, 1000)
    assert texts >= {*summary.verdict, *(cell for table in summary.tables for row in table.rows for cell in row)}
    assert result.attrs["case_hash"] in texts
    assert page.count("<img") == len(plots_of(result))
    assert ("verdict alarming" in page) == summary.alarming


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH")
def test_in_a_browser_names_stay_text_and_the_page_stands_alone(hostile, tmp_path):
    write_report(hostile, tmp_path / "report.html")
    (tmp_path / "probe.html").write_text(PROBE)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [CHROMIUM, *flags, "--allow-file-access-from-files", "--dump-dom", (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
    found = json.loads(html.unescape(re.search(r'<pre id="found">(.*?)</pre>', dom, re.DOTALL)[1]))
    assert found["title"].startswith("$\\nope$<b>")
    assert found["verdict"].strip() == '<script>alert(1)</script> $\\nope$ [red]"'
    assert not {"script", "b", "i", "link"} & set(found["tags"])
    assert found["sources"] == ["data:image/png"] * 4
    assert min(found["widths"]) > 1000
    assert found["overflow"] == 0
    assert found["standard"] == "CSS1Compat"
