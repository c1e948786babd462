"""What the pages show of odd values, and of charts that have no points."""

import math
import re
import shutil
import time

import pytest
from playwright.sync_api import expect

from stationioc.serve.loopback import free_port
from stationioc.tools.benchmarks.console import chromium
from support import PATIENCE, need

IOC = """
    ioc: hut
    prefix: "H:"
    records:
      preset: {type: ao, val: 7, pini: false}
    devices:
      d:
        driver: script
        records:
          broken: {type: ai, egu: K, io: {}}
          over: {type: ai, high: 5, io: {}}
          silent: {type: ai, io: {}}
          wave: {type: waveform, nelm: 3, io: {}}
"""


@pytest.fixture(scope="module")
def page(module_lab):
    need(shutil.which("chromium"), "Debian's chromium")
    port, errors = free_port(), []
    module_lab.run(IOC)
    module_lab.run(f"{{console: web, prefix: 'W:', http: {port}, iocs: ['H:']}}")
    module_lab.ca().publish("H:d", ["broken", "over", "wave"], [math.nan, math.inf, [1, math.nan, -math.inf]])
    expect.set_options(timeout=PATIENCE * 1000)
    with chromium() as browser:
        page = browser.new_page(base_url=f"http://127.0.0.1:{port}")
        page.on("pageerror", lambda error: errors.append(error))
        yield page
    assert not errors


def shows(page, key, value, marks):
    row = page.locator(f"[data-pv='H:{key}']")
    expect(row.locator(".value")).to_have_text(value)
    expect(row.locator(".marks")).to_have_text(re.compile(marks))


def test_only_a_record_that_never_had_a_value_says_so(page):
    page.goto("/#/browse?ioc=H:&path=d:")
    shows(page, "d:broken", "NaN K", "Invalid · UDF")
    shows(page, "d:over", "Infinity", "HIGH")
    shows(page, "d:wave", "1 NaN -Infinity", "^$")
    shows(page, "d:silent", "—", "No value yet")
    page.goto("/#/browse?ioc=H:")
    shows(page, "preset", "7", "^$")
    expect(page.get_by_label("New value for preset")).to_have_value("7")
    page.goto("/#/alarms")
    shows(page, "d:broken", "NaN K", "Invalid · UDF")
    shows(page, "d:silent", "—", "Invalid · UDF")
    page.goto("/#/trend?pv=H:d:broken&pv=H:d:silent")
    expect(page.locator(".legend .value")).to_have_text([re.compile("UDFNaN K"), re.compile("No value yet—")])


@pytest.mark.parametrize("loading", [True, False], ids=["loading", "empty"])
def test_a_drag_on_a_chart_with_no_points_zooms_into_its_range(page, loading):
    start, held = int(time.time()) - 5000, []
    page.route("**/api/history?*", lambda route: held.append(route) if loading else route.continue_())
    page.goto(f"/#/trend?pv=H:preset&pv=H:d:silent&from={start}&to={start + 1000}")
    expect(page.locator(".chart").last).to_contain_text("loading" if loading else "not archived")
    box = page.locator(".u-over").first.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 4, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 50, steps=3)
    page.mouse.up()
    expect(page).not_to_have_url(re.compile(f"from={start}&"))
    found = [float(text) - start for text in re.findall(r"(?:from|to)=([-0-9.]+)", page.url)]
    assert found == pytest.approx([250, 500], abs=5)
    for route in held:
        route.abort()
    page.unroute("**/api/history?*")
