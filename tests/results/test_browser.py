"""The report and its map, in Chromium."""

import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import pyomo_stress as ps

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH")
DOTS = ".scatterlayer .trace:nth-child(2) .point"  # the buses, after the branches


@pytest.fixture
def opened(tmp_path):
    """Opens a report offline. Any error, dialogue or request for another file fails the test."""
    with sync_playwright() as playwright:
        browser, trouble = playwright.chromium.launch(executable_path=CHROMIUM), []
        page = browser.new_page(offline=True, viewport={"width": 1100, "height": 900})
        page.set_default_timeout(120_000)
        page.on("pageerror", trouble.append)
        page.on("dialog", trouble.append)
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("request", lambda request: request.url.endswith("report.html") or trouble.append(request.url))

        def open_report(result):
            ps.report(result, tmp_path / "report.html")
            page.goto((tmp_path / "report.html").as_uri())
            page.locator(".updatemenu-button").first.wait_for()
            return page

        yield open_report
        browser.close()
    assert trouble == []


def hovered(page, row):
    page.locator(".canvas").scroll_into_view_if_needed()
    page.mouse.move(0, 0)
    page.locator(".hovertext").wait_for(state="detached")
    box = page.locator(DOTS).nth(row).bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    return page.locator(".hovertext").text_content()


def test_the_map_hovers_switches_zooms_and_gives_way_to_a_picture_in_print(opened, made):
    plan = made("states")
    page, row = opened(plan), 4
    page.locator(".updatemenu-button", has_text="Before").click()
    for state in ("0.3", "1.2 branch:2"):
        page.locator(".updatemenu-header").click()
        page.locator(".updatemenu-dropdown-button").get_by_text(state, exact=state == "0.3").click()
        page.locator(".updatemenu-dropdown-button").first.wait_for(state="detached")
        assert hovered(page, row) == f"Bus 5Before: {plan.v_before_pu.sel(scenario=state)[row]:.4f} p.u."
    page.locator(".updatemenu-button", has_text="After").click()
    assert f"After: {plan.v_ac_pu.sel(scenario=state)[row]:.4f} p.u." in hovered(page, row)

    def width():
        return np.ptp(page.evaluate("document.querySelector('.canvas').layout.xaxis.range"))

    whole, box = width(), page.locator(".canvas").bounding_box()
    page.mouse.move(box["x"] + 300, box["y"] + 200)
    page.mouse.down()
    page.mouse.move(box["x"] + 500, box["y"] + 350, steps=3)
    page.mouse.up()
    assert width() < whole / 2
    assert not page.locator(".map img").is_visible()
    page.emulate_media(media="print")
    assert page.locator(".map img").is_visible()
    assert not page.locator(".canvas").is_visible()


def test_a_large_map_is_drawn_with_webgl_under_the_pages_policy(opened, made, monkeypatch):
    monkeypatch.setattr("pyomo_stress.results.plots.map._MOST_AS_SVG", 0)
    page = opened(made("plan"))
    assert page.locator("canvas.gl-canvas").count() or not page.evaluate(
        "!!new OffscreenCanvas(1, 1).getContext('webgl')"
    )
    assert not page.locator(".no-webgl").is_visible()


def test_names_stay_text_and_the_page_fits_a_phone(opened, hostile):
    page = opened(hostile)
    name = '<script>alert(1)</script> $\\nope$ [red]"'
    assert page.title().startswith("$\\nope$<b>")
    assert page.locator(".verdict p").first.inner_text() == name
    assert hovered(page, 0).startswith(f"Bus 1 {name}After")
    assert page.locator(".updatemenu-header").text_content().startswith("$\\no")
    assert "$<i>" in page.locator(".updatemenu-header").text_content()
    assert page.locator("b, i, link, a[href]").count() == 0
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 1000)")
    page.set_viewport_size({"width": 420, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth - document.documentElement.clientWidth") == 0
    assert page.evaluate("document.compatMode") == "CSS1Compat"
