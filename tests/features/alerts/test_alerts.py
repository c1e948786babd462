import email
import email.policy
import json
import signal
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from aiosmtpd.controller import Controller

from stationioc import Severity
from stationioc.features.alerts.conditions import Departing
from stationioc.features.alerts.delivery import Delivery
from stationioc.features.alerts.model import Departure
from stationioc.serve.loopback import PrivatePorts, free_port
from stationioc.times import format_time
from support import shared, stationioc, time_of, until, value_of, values_of, verb


def test_real_decreases(lab):
    aragats, may = shared("data/gle65_aragats_c065erv3.dat"), shared("data/nmdb_2024-05-10_1min.txt")
    lab.run(f"""
        ioc: real
        devices:
          nm:
            driver: replay
            file: {aragats}
            rows_per_second: 5000
            autostart: false
            records:
              raw: {{type: ai, io: {{column: UNCORR.}}}}
              pressure: {{type: ai, io: {{column: PRESS.}}}}
              published: {{type: ai, mdel: -1, io: {{column: CORR.}}}}
              corrected: {{type: calc, mdel: -1, calc: A*EXP(0.0073*(B-684.9)), inpa: raw, inpb: pressure}}
          may:
            driver: replay
            file: {may}
            rows_per_second: 5000
            autostart: false
            records:
              nanm: {{type: ai, io: {{column: NANM}}}}
              oulu: {{type: ai, io: {{column: OULU}}}}
        alerts:
          forbush: {{pv: nm:corrected, departure: {{percent: 4, baseline: 24h, direction: down}}, delay: 10min}}
          together: {{pv: may:nanm, correlation: {{with: may:oulu, above: 0.8}}}}
    """)
    ca = lab.ca()
    ours, published, forbush, together = map(
        ca.monitor, ("nm:corrected", "nm:published", "alert:forbush", "alert:together")
    )
    for device in ("nm", "may"):
        assert ca.put(f"{device}:start", 1)
    until(lambda: ca.get("nm:done") and ca.get("may:done"))
    assert len(ours) == 370 and values_of(ours[1:]) == pytest.approx(values_of(published[1:]), rel=0.001)
    raised = [[format_time(time_of(event)) for event in events if value_of(event)] for events in (forbush, together)]
    assert raised[0] and all(time.startswith("2003-10-29") for time in raised[0])
    assert raised[1] and all("2024-05-10T18" < time < "2024-05-11T03" for time in raised[1])


def test_sigma_is_that_of_the_baseline():
    values = np.random.default_rng(2).normal(1e9, 3, 500)
    condition = Departing(Departure(sigma=4, baseline=100))
    findings = [condition.take(0, second * 10**9, value) for second, value in enumerate(values)]
    assert findings[49] is None and findings[50]
    assert findings[-1].value == pytest.approx((values[-1] - values[-101:-1].mean()) / values[-101:-1].std(ddof=1))


def test_delay_latch_acknowledgement_and_staleness(start_ioc):
    ioc = start_ioc("""
        ioc: t
        records: {x: {type: ao, val: 5}}
        alerts:
          hot: {pv: x, high: 10, latch: true}
          slow: {pv: x, high: 10, delay: 1s, severity: minor}
          never: {pv: x, high: 10, delay: 1h}
          quiet: {pv: x, stale: 1s}
    """)
    ioc.put("x", 11)
    ioc.wait("alert:hot", "Alert", severity=Severity.MAJOR)
    assert ioc.get("alert:hot:message") == "hot raised: x is 11, above 10" and ioc.get("alert:slow") == "OK"
    ioc.wait("alert:slow", "Alert", severity=Severity.MINOR)
    ioc.wait("alert:quiet", "Alert")
    ioc.put("alert:slow:ack", 1)
    assert [ioc.get(f"alert:{name}") for name in ("slow", "never")] == ["Acknowledged", "OK"]
    ioc.put("x", 0)
    ioc.wait("alert:hot", "Latched", severity=Severity.MAJOR)
    assert [ioc.get(f"alert:{name}") for name in ("slow", "quiet")] == ["OK", "OK"]
    ioc.put("alert:hot:ack", 1)
    assert ioc.get("alert:hot") == "OK"


class Mailbox(list):
    async def handle_DATA(self, server, session, envelope):
        self.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"


def test_news_of_another_ioc_waits_on_disk_for_the_mail_server(lab):
    other, port = lab.c_ioc('record(ao, "C:x") { field(VAL, "99") field(PINI, "YES") }'), free_port()
    ioc = lab.run(f"""
        ioc: hut
        state: state
        notify: {{urls: "mailto://127.0.0.1:{port}?from=hut@example.org&to=shift@example.org&pass=hush", every: 1h}}
        alerts:
          high: {{pv: "ca://C:x", high: 10, latch: true, description: "<b>Hot</b>"}}
          lost: {{pv: "pva://C:x", disconnected: true}}
    """)
    ca = lab.ca(ioc)
    until(
        lambda: (
            ca.get("alert:high") == 1
            and ca.get("alert:lost:value") == 0
            and ca.alarm("alert:lost:value")[0] != "INVALID"
        )
    )
    assert lab.ca(other).put("C:x", 1)
    until(lambda: ca.get("alert:high") == 3)
    other.stop()
    until(lambda: ca.get("ioc:notify:waiting") == 3 and "cannot notify URL 1" in ca.get("ioc:error.VAL$"))
    assert "hush" not in ca.get("ioc:config.VAL$") + ioc.output
    saved = lab.folder / "state/hut/settings.copy.json"
    until(lambda: saved.exists() and "alert:lost" in saved.read_text())
    ioc.stop(signal.SIGKILL)
    server = Controller(mailbox := Mailbox(), "127.0.0.1", port, server_hostname="localhost")
    server.start()
    try:
        ioc.start()
        ca = lab.ca(ioc)
        (message,) = until(lambda: mailbox)
        assert message["Subject"] == "hut: lost raised, and 2 earlier" and message["To"] == "shift@example.org"
        text = message.get_body(("plain",)).get_content()
        assert "high raised: ca://C:x is 99, above 10" in text and "high cleared" in text
        assert message.get_content_type() == "text/plain" and "<b>Hot</b>" in text
        assert (ca.get("alert:high"), ca.get("alert:lost")) == (3, 1)
        other.start()
        until(lambda: ca.get("ioc:notify:waiting") == 2)
        assert (ca.get("alert:high"), ca.get("alert:lost"), len(mailbox)) == (1, 0, 1)
    finally:
        server.stop()


@pytest.fixture
def chat():
    """A service that refuses a message of over 2,000 characters, and any with the word `spam`."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["message"]
            taken = len(message) <= 2000 and "spam" not in message
            server.lines += message.splitlines() * taken
            self.send_response(200 if taken else 400)
            self.end_headers()

    with HTTPServer(("127.0.0.1", free_port()), Handler) as server:
        server.lines = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_a_burst_arrives_whole_and_refused_news_blocks_nothing(lab, chat):
    lab.run(f"""
        ioc: hut
        records: {{rate: {{type: ao, val: 100}}, smoke: {{type: ao, val: 0}}}}
        alerts:
          spam: {{pv: rate, low: 5}}
          worded: {{pv: rate, low: 5, description: spam}}
          "tube{{1..40}}": {{pv: rate, low: 5, description: The count rate has fallen below its limit}}
          fire: {{pv: smoke, high: 1}}
        notify: {{urls: "json://127.0.0.1:{chat.server_port}/", every: 100ms}}
    """)
    ca = lab.ca()
    assert ca.put("rate", 0) and ca.put("smoke", 2)
    until(lambda: len(chat.lines) >= 42 and ca.get("ioc:notify:waiting") == 0)
    names = [line.split()[1] for line in chat.lines]
    assert sorted(names) == sorted(["worded", "fire", *(f"tube{n}" for n in range(1, 41))])
    until(lambda: ca.get("ioc:notify:dropped") == 1)


def test_a_message_keeps_to_the_limit_that_apprise_knows(chat, monkeypatch):
    monkeypatch.setattr("apprise.plugins.custom_json.NotifyJSON.body_maxlen", 160)
    delivery, news = Delivery(f"json://127.0.0.1:{chat.server_port}/", "hut"), [("a", "x" * 50)] * 9
    assert len(delivery.send(news).sent) == 2
    assert delivery.send([("b", "y" * 999)]).sent and 100 < len(chat.lines[-1]) < 160


def test_news_from_a_later_release_is_left_alone(lab):
    outbox = lab.write("state/hut/outbox.json", later := '{"format": 2, "letters": []}')
    file = lab.write("hut.yaml", f"{{ioc: hut, state: state, notify: {{urls: 'json://127.0.0.1:{free_port()}'}}}}")
    done = stationioc("run", file, env=lab.env | PrivatePorts.free().settings())
    assert (done.returncode, outbox.read_text()) == (1, later)
    assert done.stderr == f"{outbox} has format 2 and this stationioc knows 1; upgrade it\n"


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ("alerts: {a: {pv: y, high: 1}}", "unknown record 'y'"),
        ("alerts: {a: {pv: 'FAR:y', high: 1}}", "write pva://FAR:y"),
        ("alerts: {a: {pv: x, high: 1, stale: 1s}}", "an alert has one condition"),
        ("alerts: {a: {pv: x, departure: {}}}", "either percent or sigma"),
        ("notify: {urls: 'pigeon://user:hush@loft'}", "URL 1 is not one that apprise knows"),
    ],
)
def test_faults(lab, keys, fault):
    code, _, errors = verb("check", lab.write("t.yaml", f"{{ioc: t, records: {{x: {{type: ai}}}}, {keys}}}"))
    assert code == 1 and fault in errors and "hush" not in errors
