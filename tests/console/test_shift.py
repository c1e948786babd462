"""A night shift's work, in a browser, with a station, its archiver and a C IOC that is not ours."""

import re
import shutil
import signal
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from stationioc.console.logins import hash_password
from stationioc.serve.loopback import free_port
from stationioc.tools.benchmarks.console import chromium
from support import PATIENCE, need, printed, until

TAG = "<img src=x onerror=f()>"
IOC = f"""
    ioc: hut
    prefix: "H:"
    journal: {{}}
    devices:
      d:
        driver: script
        records:
          vacuum: {{type: ai, desc: "{TAG}", egu: Pa, high: 5, io: {{}}}}
          wave: {{type: waveform, nelm: 5000, egu: "$(D=$)(x)", io: {{}}}}
    records:
      heater: {{type: ao, egu: W, val: 400, drvl: 0, drvh: 3000}}
      twice: {{type: calc, calc: 2*A, inpa: d:vacuum}}
      mode: {{type: mbbo, states: [Off, "{TAG}"], val: 1}}
"""
FOREIGN = """
    record(ao, "C:set") { field(EGU, "V") field(DRVH, "10") field(VAL, "3") field(PINI, "YES") }
    record(ao, "C:other") { field(DESC, "Not ours") field(VAL, "4") field(PINI, "YES") }
"""
# The labels of the axes are only on the canvas.
SPY = """
    const fillText = CanvasRenderingContext2D.prototype.fillText;
    window.drawn = new Set();
    CanvasRenderingContext2D.prototype.fillText = function (text, ...rest) {
        drawn.add(text);
        fillText.call(this, text, ...rest);
    };
"""


@pytest.fixture(scope="module")
def site(module_lab):
    need(shutil.which("chromium"), "Debian's chromium")
    lab, port = module_lab, free_port()
    lab.run(IOC)
    rows = "".join(f"2024-03-01 {hour:02}:00,{10.0 ** -(hour % 6)},{hour}\n" for hour in range(24))
    past = lab.write("past.csv", f"time,d:vacuum [Pa],heater [W]\n{rows}")
    printed("import", lab.folder / "store", past, "--prefix", "H:")
    lab.run("{archiver: a, prefix: 'A:', store: store, groups: {g: {iocs: ['H:']}}}")
    foreign = lab.c_ioc(FOREIGN)
    file = (
        f"console: web\nprefix: 'W:'\nhttp: {port}\niocs: ['H:', 'A:']\nusers: {{ann: '{hash_password('secret')}'}}\n"
    )
    ours = " ".join(
        each for each in lab.env["EPICS_PVA_ADDR_LIST"].split() if str(foreign.ports.pva_search) not in each
    )
    console = lab.run(file, env={"EPICS_PVA_ADDR_LIST": ours})  # so the C IOC is found by Channel Access alone
    expect.set_options(timeout=PATIENCE * 1000)
    with chromium() as browser:
        yield SimpleNamespace(browser=browser, url=f"http://127.0.0.1:{port}", console=console, file=file, ca=lab.ca())


@pytest.fixture
def page(site):
    errors = []
    with site.browser.new_context(base_url=site.url, timezone_id="Asia/Kolkata") as context:
        page = context.new_page()
        page.add_init_script(SPY)
        page.on("pageerror", lambda error: errors.append(error))
        page.on("dialog", lambda dialog: (errors.append(dialog), dialog.dismiss()))
        yield page
        assert not errors and not page.locator("main img").count()


def drawn(page, *labels):
    until(lambda: set(labels) <= set(page.evaluate("[...drawn]")))
    page.evaluate("drawn.clear()")


def log_in(page):
    page.get_by_label("Name", exact=True).fill("ann")
    page.get_by_label("Password").fill("secret")
    page.keyboard.press("Enter")


def type_in(page, label, text):
    page.get_by_label(label, exact=True).fill(text)
    page.keyboard.press("Enter")


def test_a_shifts_round(site, page):
    site.ca.publish("H:d", ["vacuum"], [0.5])
    page.goto("/")
    expect(page.locator(".readings [data-pv='H:d:vacuum']")).to_contain_text(f"{TAG}0.5 Pa")
    until(lambda: ",0.5," in page.request.get("/api/history.csv?pv=H:d:vacuum&from=0&to=4e9").text())
    site.ca.publish("H:d", ["vacuum"], [7.0])
    alarm = page.get_by_label("Alarms").locator("[data-pv='H:d:vacuum']")
    expect(alarm).to_contain_text("Minor · HIGH")

    alarm.get_by_role("link").click()
    expect(page.locator(".cause")).to_have_text("It has risen to its HIGH limit of 5 Pa.")
    page.locator("[data-pv='H:twice']").scroll_into_view_if_needed()
    expect(page.locator("[data-pv='H:twice']")).to_contain_text("By INPA14")
    expect(page.locator("[data-pv='H:ioc:device:d:connected']")).to_contain_text("Yes")
    drawn(page, "HIGH 5")

    page.get_by_role("link", name="Open in Trends").click()
    expect(page.locator(".tools").first).to_be_visible()
    expect(page.locator(".legend")).to_contain_text("every sample")
    asked = []
    page.on("request", lambda request: "api/history?" in request.url and asked.append(request.url))
    for count, pv in enumerate(("H:heater", "H:mode"), 2):
        type_in(page, "Add a PV", pv)
        expect(page.locator(".chart .legend li", has_text="every sample")).to_have_count(count)
    page.get_by_label("Logarithmic axis for Pa").check()
    expect(page).to_have_url(re.compile("axis=0%2Clog"))
    assert page.locator(".chart").count() == 1 and len(asked) == 2
    drawn(page, "Pa", "W", "Off", "<img src=x on…")

    page.get_by_label("From", exact=True).fill("2024-02-30")
    type_in(page, "To", "2024-03-01 17:30")
    expect(page.locator(".dates")).to_contain_text("“2024-02-30” is not a time")
    type_in(page, "From", "2024-03-01 05:30")
    expect(page).to_have_url(re.compile("from=1709251200&to=1709294400"))
    drawn(page, "1e-5", "1e-3", "1e0", "2024-03-01", "06:00")
    page.get_by_label("Time zone").select_option("utc")
    expect(page.get_by_label("From", exact=True)).to_have_value("2024-03-01 00:00")

    page.get_by_role("link", name="Alarms").click()
    page.get_by_label("Acknowledge H:d:vacuum").click()
    log_in(page)
    expect(alarm).to_contain_text("Acknowledged by ann")

    site.console.stop(signal.SIGKILL)
    expect(page.locator("#offline")).to_be_visible()
    site.console.start()
    page.reload()
    expect(alarm).to_contain_text("Acknowledged by ann")
    site.ca.publish("H:d", ["vacuum"], [1.0])
    page.get_by_role("link", name="History").click()
    type_in(page, "Only these names", "*:vac?um")
    expected = ["Clearedat 1 Pa, after", "Acknowledged by ann", "Raised ▲Minor · HIGHat 7 Pa"]
    expect(page.locator(".events li")).to_contain_text(expected)
    assert page.locator(".events li").count() == 3


def test_a_view_becomes_a_dashboard_with_pvs_of_another_ioc(site, page):
    site.ca.publish("H:d", ["wave"], [[1000.0 if index == 4321 else 1.0 for index in range(5000)]])
    page.goto("/#/trend?pv=C:set+H:heater&pv=H:d:wave&axis=0,lin,-20,20,V&axis=1,log,,,$(x)&span=600")
    expect(page.locator("[data-pv='C:set']")).to_contain_text("not archived, so live only3 V")
    drawn(page, "-20", "20", "4000", "1000", "$(x)")
    page.get_by_label("Lower end for W").fill("100")
    page.keyboard.press("Tab")
    page.keyboard.type("700\n")
    drawn(page, "200", "600")
    expect(page).to_have_url(re.compile("axis=0%2Clin%2C100%2C700%2CW"))
    spectrum = page.get_by_role("img", name="Spectrum").locator(".u-over")
    spectrum.scroll_into_view_if_needed()
    box = spectrum.bounding_box()
    page.mouse.move(box["x"] + box["width"] * 0.8, box["y"] + 20)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 0.9, box["y"] + 20, steps=3)
    page.mouse.up()
    drawn(page, "4300")
    page.get_by_role("button", name="Whole spectrum").click()
    drawn(page, "2000")
    page.get_by_role("button", name="As a dashboard").click()
    more = "      - setpoints: [C:set, 'ca://H:heater']\n      - states: H:mode\n"
    site.console.path.write_text(site.file + page.locator(".lines").inner_text() + more + "others: []\n")
    try:
        site.console.send(signal.SIGHUP)
        page.goto("/#/")
        expect(page.locator(".chart")).to_have_count(2)
        expect(page.locator(".readings")).to_contain_text(TAG)
        drawn(page, "-20", "20", "4000", "100", "$(x)")
        row = page.locator(".records [data-pv='C:set']")
        row.scroll_into_view_if_needed()
        expect(row).to_contain_text("0 to 10 V")
        row.locator("input").fill("12")
        expect(row).to_contain_text("Outside its range")
        page.keyboard.press("Enter")
        log_in(page)
        expect(row).to_contain_text("Done, as 10")
        for pv, why in (("C:other", "only if a dashboard lists it"), ("ca://H:heater", "is of hut")):
            body = {"ioc": None, "pv": pv, "value": 1}
            assert why in page.request.post("/api/put", data=body, headers={"Origin": site.url}).text()
        type_in(page, "New value for ca://H:heater", "500")
        page.get_by_role("link", name="ca://H:heater").click()
        expect(page.get_by_label("Recent puts")).to_contain_text(
            re.compile("400.0 → 500ok.*ann at 127.0.0.1, by console")
        )
        page.goto("/#/record?pv=C:other")
        expect(page.locator(".cause")).to_contain_text("No server answers")
    finally:
        site.console.path.write_text(site.file)
        site.console.send(signal.SIGHUP)
    page.reload()
    expect(page.locator(".present .value")).to_have_text("4")
    expect(page.locator("main")).to_contain_text("Not ours")


def test_search_takes_globs(page):
    page.goto("/")
    expect(page.locator(".member:not(.stale)")).to_have_count(2)
    for text, found in (("H:*a?er", ["H:heater"]), ("*:d:* img", ["H:d:vacuum"]), ("heat*", [])):
        type_in(page, "Search records", text)
        expect(page.locator("h1")).to_contain_text(text)
        expect(page.locator(".records .pv")).to_have_text(found)


def test_times_of_day_mean_the_last_such_stretch(page):
    page.goto("/#/trend")
    found = page.evaluate("""async () => {
        const { parseRange, fullTime } = await import("./time.js");
        const ranges = [["22:00", "06:00"], ["18:30", "now"], ["2024-02-28 23:00", "1:00"], ["-2h", "21:00"]];
        const present = Date.parse("2024-03-02T21:18+05:30") / 1000;
        return ranges.map((ends) => parseRange(...ends, present).map((time) => fullTime(time).slice(5, 16)).join());
    }""")
    nights = ["03-01 22:00,03-02 06:00", "03-02 18:30,03-02 21:18", "02-28 23:00,02-29 01:00"]
    assert found == [*nights, "03-02 19:18,03-02 21:00"]


@pytest.mark.parametrize("zone", ["local", "utc"])
def test_every_axis_has_ticks_that_can_be_told_apart(page, zone):
    page.goto("/#/trend")
    faults = page.evaluate(
        """async ([zone, now]) => {
            localStorage.zone = zone;
            const [{ timeTicks }, { axesFor }] = await Promise.all([import("./ticks.js"), import("./axes.js")]);
            let seed = 1;
            const random = (low, high) => low + (high - low) * ((seed = (seed * 16807) % 2147483647) / 2147483647);
            const faults = [];
            const check = (what, ticks, low, high, most) => {
                const slack = (high - low) / 1000;
                const inside = ticks.filter(([at]) => at >= low - slack && at <= high + slack);
                const repeats = ticks.some(([, text], at) => text === ticks[at - 1]?.[1] || /NaN|undef/.test(text));
                if (inside.length < 3 || ticks.length > most || repeats) faults.push(JSON.stringify([what, ticks]));
            };
            for (let turn = 0; turn < 1000; turn++) {
                const [span, pixels] = [10 ** random(-2, 9.2), random(200, 1100)];
                check([span, pixels], timeTicks(now - span, now, pixels), now - span, now, Math.max(4, pixels / 55));
                const size = (turn % 5 ? 1 : -1) * 10 ** random(-30, 30);
                const values = [size, turn % 7 ? size * (1 + 10 ** random(-14, 12)) : size, ...(turn % 3 ? [] : [0])];
                const settings = { log: turn % 2, min: turn % 11 ? null : size * 3, max: turn % 13 ? null : size };
                const curve = { about: {}, rows: values.map((value) => [0, value, null, null]) };
                const [{ ticks, low, high }] = axesFor([curve], { "": settings }, pixels / 2);
                check([values, settings], ticks, low, high, pixels / 2 / 12);
            }
            return faults.slice(0, 3);
        }""",
        [zone, 1_798_012_345.678],
    )
    assert not faults
