"""The demo, by its own printed commands and in a browser. One site serves all, as it takes a while to start."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import psutil
from playwright.sync_api import expect

from stationioc.tools.benchmarks.console import chromium
from support import PATIENCE, ROOT, c_tool, need, printed


def test_the_demo(lab):
    need(shutil.which("chromium"), "Debian's chromium")
    options = {
        "cwd": lab.folder,
        "env": lab.env | {"PATH": f"{os.defpath}:{Path(c_tool('pvget')).parent}"},
        "text": True,
    }
    options |= {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(
        [sys.executable, "-m", "stationioc.tools", "demo"], start_new_session=True, **options
    ) as demo:
        try:
            lines = []
            while not (line := demo.stdout.readline()).startswith("ready"):
                assert line, lines
                lines.append(line)
            children, greeting = psutil.Process(demo.pid).children(), "".join(lines)
            with chromium() as browser:
                operate(browser.new_page(), *re.search(r"console is at (\S+) .* password (\S+)", greeting).groups())
            script = "".join(
                line
                for line in lines
                if line.startswith(("export", "stationioc", "caget", "pvget")) and "monitor" not in line
            )
            done = subprocess.run(["sh", "-c", script], timeout=60, **options)
            assert done.returncode == 0 and "HUT:heater 1200.0 W" in done.stdout, done.stdout
            # On a busy host, pvget may print a value before it has noted the PV's name.
            assert len(re.findall(r"^(?:HUT:heater|<NULL>) .*1200\b", done.stdout, re.MULTILINE)) == 3, done.stdout
            assert ",2900.0,2,3" in done.stdout and "ARAGATS:nm:corrected,2" in done.stdout
            lab.env["EPICS_PVA_ADDR_LIST"] = re.search("EPICS_PVA_ADDR_LIST='([^']*)'", greeting)[1]
            check_screens(lab)
        finally:
            os.killpg(demo.pid, signal.SIGINT)
        assert demo.wait(PATIENCE) == 0
        log = demo.stdout.read()
    assert "Traceback" not in log and "hut: put console peer=127.0.0.1 user='demo' pv=HUT:heater.VAL" in log
    assert children and not any(child.is_running() for child in children)


def operate(page, url, password):
    errors = []
    page.on("pageerror", lambda error: errors.append(error))
    expect.set_options(timeout=PATIENCE * 1000)
    page.goto(url)
    expect(page.locator(".member", has_text="Archiver")).to_contain_text(re.compile(r"Lag[0-9.]+ m?s"))
    assert (
        page.evaluate("performance.getEntriesByType('resource').reduce((n, r) => n + r.encodedBodySize, 0)") < 280_000
    )
    expect(page.locator(".chart", has_text="HUT:cryo:temp_a")).to_contain_text(re.compile("No data.*INVALID"))
    page.get_by_role("link", name="hut", exact=True).click()
    heater, note = page.locator("[data-pv='HUT:heater']"), page.locator("[data-pv='HUT:note']")
    expect(heater).to_contain_text("400 W")
    heater.locator("input").fill("lots")
    page.keyboard.press("Enter")
    page.get_by_label("Name").fill("demo")
    page.get_by_label("Password").fill(password)
    page.keyboard.press("Enter")
    expect(heater).to_contain_text("'lots' is not a number")
    for row, text in ((note, "<img src=x onerror=alert(1)>"), (heater, "2900")):
        row.locator("input").fill(text)
        page.keyboard.press("Enter")
        expect(row).to_contain_text("✓ Done")
        expect(row.locator(".value")).to_contain_text(text)

    page.get_by_role("link", name="Alarms").click()
    expect(heater).to_contain_text("Major · HIHI")
    page.get_by_label("Acknowledge HUT:heater").click()
    expect(heater).to_contain_text("Acknowledged by demo")

    page.get_by_role("link", name="History").click()
    expect(page.locator("[data-pv='HUT:dewar:level'][data-event=cleared]")).to_contain_text("after 1 h")  # last night's
    page.goto(f"{url}#/trend?pv=HUT:heater")
    expect(page.locator(".chart")).to_contain_text("every sample")
    box = page.locator(".u-over").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] - 2, box["y"] + 50, steps=3)
    page.mouse.up()
    expect(page).to_have_url(re.compile("pv=HUT%3Aheater&from="))
    first, last = map(float, re.findall(r"(?:from|to)=([0-9.]+)", page.url))
    assert 140 < last - first < 155
    expect(page.locator(".tools").last).not_to_contain_text("Live")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download CSV").click()
    assert re.match(r"pv,time,value,severity,status\nHUT:heater,\S+,400.0,0,0\n", download.value.path().read_text())

    page.goto(f"{url}#/browse?ioc=HUT:&path=rack:")
    page.get_by_role("link", name="Configure").click()
    guard = page.get_by_label("guard")
    for text, outcome, place in (
        ("soon", "'soon' is not a duration", guard.locator("..")),
        ("2s", "✓ Saved", page.locator("main")),
    ):
        guard.fill(text)
        page.keyboard.press("Enter")
        expect(place).to_contain_text(outcome)
    page.reload()
    expect(guard).to_have_value("2s")

    page.get_by_role("link", name="Logging").click()
    form = page.locator("details", has_text="Add a group")
    form.locator("summary").click()
    for label, text in (("Name", "trial"), ("PVs", "HUT:ioc:HEARTBEAT"), ("Keep samples for", "long")):
        form.get_by_label(label, exact=True).fill(text)
    page.keyboard.press("Enter")
    expect(form.locator(".field", has_text="Keep samples for")).to_contain_text("'long' is not a duration")
    form.get_by_label("Keep samples for").fill("30d")
    page.keyboard.press("Enter")
    expect(page.locator("[data-group=trial]")).to_contain_text("1 of 1 PVs connected")

    page.keyboard.press("/")
    page.keyboard.type("member console restart")
    page.get_by_label("Run DEMO:SITE:ioc:member:console:restart").click()
    expect(page.locator("#offline")).to_be_visible()
    expect(page.locator(".records li").first).to_contain_text("Stale")
    expect(page.locator("#offline")).to_be_hidden()
    expect(page.locator(".records li").first).not_to_contain_text("Stale")
    page.get_by_role("link", name="Alarms").click()
    expect(page.locator("[data-pv='HUT:dewar:level']")).to_contain_text("Minor · LOW")
    assert not errors


def check_screens(lab):
    printed("screens", ROOT / "iocs/demo.yaml", "-o", folder := lab.folder / "screens", "-m", "HTTP=1234")
    names = set()
    for path in [path for path in folder.rglob("*.*") if path.suffix != ".ini"]:
        root = ElementTree.parse(path).getroot()
        texts = [*(element.text for element in root.iter()), *(element.get("name") for element in root.iter("pv"))]
        names |= {text.removeprefix("pva://") for text in texts if text and text.startswith("pva://")}
        assert all((path.parent / target.text).exists() for target in root.iter("file"))
    assert {"ARAGATS:nm:vector", "HUT:heater", "DEMO:ARCH:ioc:lag", "HUT:ioc:device:rack:connected"} < names
    assert not [
        each for each in lab.pva().get(sorted(names), timeout=PATIENCE, throw=False) if isinstance(each, Exception)
    ]
    assert "databrowser3/urls=pbraw://127.0.0.1:1234/retrieval|archiver\n" in (folder / "settings.ini").read_text()
    widgets = {
        w.findtext("pv_name"): w.get("type") for w in ElementTree.parse(folder / "hut/overview.bob").iter("widget")
    }
    assert [widgets[f"pva://HUT:{key}"] for key in ("heater", "mode", "ioc:device:air:severity")] == [
        "textentry",
        "combo",
        "multi_state_led",
    ]
