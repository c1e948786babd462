"""Opening the console in Chromium, on a site of 100,000 records and on one of 100."""

import shutil
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING

from stationioc.errors import StationError
from stationioc.serve.loopback import free_port

from . import Parameters, Result
from .peers import LOAD
from .testbed import Testbed

if TYPE_CHECKING:
    from playwright.sync_api import Browser

REPEATS = 7
_OFFLINE = (
    "--disable-background-networking",
    "--disable-quic",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)
# This list takes the place of Playwright's, so it repeats what keeps the browser off the network and under control.
_DISABLED = (
    *("MediaRouter", "NetworkTimeServiceQuerying", "OptimizationHints", "PreconnectToSearch", "AimEnabled"),
    *("AvoidUnnecessaryBeforeUnloadCheckSync", "DestroyProfileOnBrowserClose", "HttpsUpgrades", "PaintHolding"),
    *("WebUIOmniboxPopup", "WebUIOmniboxAimPopup"),  # pages of the address bar: a second of CPU for each window
)
_BYTES = "performance.getEntries().reduce((sum, each) => sum + (each.transferSize ?? 0), 0)"


@contextmanager
def chromium() -> Iterator["Browser"]:
    if not find_spec("playwright") or not (program := shutil.which("chromium")):
        raise StationError("this needs chromium on the PATH, and pip install playwright")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = [*_OFFLINE, f"--disable-features={','.join(_DISABLED)}"]
        browser = playwright.chromium.launch(executable_path=program, args=flags)
        try:
            yield browser
        finally:
            browser.close()


def measure(settings: Parameters) -> Result:
    with chromium() as browser:
        figures = {f"{count:,} records": _open(browser, count) for count in (100_000, 100)}
    return Result("Opening the console with an empty cache, while all records change at 10 Hz", figures)


def _open(browser: "Browser", count: int) -> dict[str, float]:
    with Testbed(servers=0) as bed:
        home = f"http://127.0.0.1:{(port := free_port())}/"
        bed.write("console.yaml", f"{{console: web, prefix: 'W:', http: {port}}}")
        processes = f"{{load: {{file: '{LOAD}', macros: {{LAST: {count - 1}}}}}, web: console.yaml}}"
        site = bed.write("site.yaml", f"{{site: s, state: ., first_port: {free_port(21)}, processes: {processes}}}")
        bed.enter_context(bed.serving("run", site))
        _, size = _visit(browser, home, ".member .ok")  # also waits until the IOC is found
        overview = [_visit(browser, home, ".readings .value:not(:empty)")[0] for _ in range(REPEATS)]
        address = f"{home}#/browse?ioc=B:"
        records = [_visit(browser, address, "[data-pv='B:5'] .value:not(:empty)")[0] for _ in range(REPEATS)]
    return {
        "first page, kB": size / 1000,
        "overview, ms": statistics.median(overview) * 1000,
        "live records, ms": statistics.median(records) * 1000,
        "the same, the first time, ms": records[0] * 1000,
    }


def _visit(browser: "Browser", address: str, sign: str) -> tuple[float, int]:
    with browser.new_context() as context:
        page = context.new_page()
        start = time.monotonic()
        page.goto(address, wait_until="commit")
        page.wait_for_selector(sign)
        return time.monotonic() - start, page.evaluate(_BYTES)
