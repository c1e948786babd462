"""The opcua driver, against asyncua's server: one in this process with odd nodes, and the coil as a program."""

import asyncio
import json
import logging
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
from asyncua import ua
from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from p4p.client.thread import Context

from stationioc import Refused, Severity, StationError, Status
from stationioc.drivers.opcua import coil, space
from stationioc.kinds import load
from stationioc.serve.loopback import free_port
from stationioc.testing import RunningIoc
from support import until

PASSWORD = "not-in-any-log"
T = ua.VariantType
LONG = "A_name_that_is_much_too_long_for_Channel_Access_to_carry_whole"
LOGIN = f"user: shifter, password: {PASSWORD}"


async def add_zoo(server, nodes, gate):
    zoo = await server.nodes.objects.add_object(2, "Zoo")

    async def variable(name, value, kind=None, parent=zoo, namespace=2, **more):
        node = await parent.add_variable(ua.NodeId(0, 2), ua.QualifiedName(name, namespace), value, kind, **more)
        await node.set_writable()
        return nodes.setdefault(name, node)

    for name, value, kind in [
        ("Flag", True, T.Boolean),
        ("Small", 7, T.Byte),
        ("Big", 2**40, T.Int64),
        ("Single", 0.5, T.Float),
        ("Text", "x" * 100, T.String),
        ("When", datetime(2020, 1, 2, tzinfo=UTC), T.DateTime),
        ("Trace", [1.0, 2.0, 3.0], T.Double),
        ("Bytes", b"\1\2", T.ByteString),
        ("Matrix", [[1, 2], [3, 4]], T.Int32),
        ("Structure", ua.Range(0.0, 1.0), None),
        ("Sensor", 1.0, None),
        ("Pinned", 4.0, None),
        ("a b", 1.0, None),
        ("a_b", 2.0, None),
        ("Débit l/min", 3.0, None),
        (LONG, 4.0, None),
        ("mount:notes", 5.0, None),
        ("Twin", 6.0, None),
    ]:
        await variable(name, value, kind)
    await variable("Twin", 7.0, namespace=3)
    await variable("State", 1, T.Int32, datatype=ua.NodeId(ua.ObjectIds.ServerState))
    await (await variable("Locked", 1.0)).unset_attr_bit(ua.AttributeIds.UserAccessLevel, ua.AccessLevel.CurrentWrite)
    await nodes["Sensor"].set_read_only()
    deep = zoo
    for _ in range(space.MAX_DEPTH + 1):
        deep = await deep.add_object(2, "d")
    await (await zoo.add_object(2, "Ring")).add_reference(zoo, ua.ObjectIds.Organizes)

    async def double(owner, number):
        return [ua.Variant(2 * number.Value, T.Int32)]

    async def repeat(owner, text, times):
        return [ua.Variant(text.Value * times.Value), times]

    async def slow(owner):
        nodes["calls"] = nodes.get("calls", 0) + 1
        await gate.wait()
        return []

    await zoo.add_method(2, "double", double, [T.Int32], [T.Int32])
    await zoo.add_method(2, "repeat", repeat, [T.String, T.UInt16], [T.String, T.UInt16])
    await zoo.add_method(2, "slow", slow)


def certify(folder, name):
    key = cert_gen.generate_private_key()
    names = [x509.UniformResourceIdentifier(f"urn:test:{name}")]
    certificate = cert_gen.generate_self_signed_app_certificate(key, name, {}, names, [])
    (folder / f"{name}.der").write_bytes(certificate.public_bytes(Encoding.DER))
    (folder / f"{name}.pem").write_bytes(cert_gen.dump_private_key_as_pem(key))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder, loop, port = tmp_path_factory.mktemp("opcua"), asyncio.new_event_loop(), free_port()
    nodes, gate = {}, asyncio.Event()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()

    def run(work):
        return asyncio.run_coroutine_threadsafe(work, loop).result(60)

    def set_value(name, value, code="Good", when=None):
        data = ua.DataValue(ua.Variant(value), ua.StatusCode(getattr(ua.StatusCodes, code)), when)
        run(real.write_attribute_value(nodes[name].nodeid, data))

    real, _ = run(coil.make_server(port, "shifter", PASSWORD))
    for name in ("server", "client"):
        certify(folder, name)
    run(real.load_certificate(folder / "server.der"))
    run(real.load_private_key(folder / "server.pem"))
    real.set_security_policy([ua.SecurityPolicyType.NoSecurity, ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
    run(add_zoo(real, nodes, gate))
    run(real.start())
    yield SimpleNamespace(
        url=f"opc.tcp://127.0.0.1:{port}",
        folder=folder,
        nodes=nodes,
        real=real,
        run=run,
        set=set_value,
        get=lambda name: run(nodes[name].read_value()),
        release=lambda: loop.call_soon_threadsafe(gate.set),
    )
    run(real.stop())
    loop.call_soon_threadsafe(loop.stop)
    thread.join()


@pytest.fixture(scope="module")
def ioc(server):
    device = f'driver: opcua, url: "{server.url}", {LOGIN}, period: 50ms'
    (file := server.folder / "ioc.yaml").write_text(f"""
ioc: test
devices:
  ps:
    <<: {{{device}}}
    mount: Coil/PS
    records:
      Monitoring:Current: {{type: ai, high: 8, egu: amp}}
  daq: {{{device}, mount: "nsu={coil.NAMESPACE};s=Acquisition"}}
  zoo:
    <<: {{{device}, timeout: 1s}}
    mount: Zoo
    records:
      Pinned: {{type: longin}}
      Small: {{type: ai, io: {{node: Single}}}}
      Typo: {{type: ai}}
  own:
    <<: {{{device}}}
    records:
      volts: {{type: ao, io: {{node: Coil/PS/Control/Voltage}}}}
      polled: {{type: ai, scan: fast, io: {{node: "ns=2;s=Coil/PS/Monitoring/Voltage"}}}}
      byte: {{type: longout, io: {{node: Zoo/Small}}}}
      stop: {{type: bo, command: true, io: {{node: "ns=2;s=Acquisition/stop"}}}}
      gone: {{type: ao, io: {{node: Coil/PS/Contrl/Voltage}}}}
""")
    with RunningIoc(file) as ioc:
        for name in ("ps:Control:Current", "daq:State", "zoo:Flag", "own:volts"):
            ioc.wait(name)
        yield ioc


def stamp(ioc, name):
    with Context("pva", conf=ioc.env | {"EPICS_PVA_BROADCAST_PORT": str(free_port())}, useenv=False, nt=False) as pva:
        return pva.get(name)["timeStamp.secondsPastEpoch"]


def test_a_mounted_subtree_has_the_servers_units_and_the_files_limits(ioc):
    fields = [ioc.get(f"ps:Control:Current.{field}") for field in ("RTYP", "EGU", "HOPR", "DESC")]
    assert fields == ["ao", "A", 10, "Current setpoint"]
    ioc.put("ps:Control:Current", 9)
    assert ioc.get("ps:Control:Current") == 9
    ioc.wait("ps:Monitoring:Current", 9, severity=Severity.MINOR)
    assert (ioc.get("ps:Monitoring:Current.EGU"), ioc.get("ps:Monitoring:Current.HOPR")) == ("amp", 10)
    assert ioc.get("ps:mount:notes") == ""


def test_declared_records_and_an_output_that_follows_the_server(ioc):
    ioc.put("own:volts", 12)
    ioc.wait("own:polled", 12)
    ioc.wait("ps:Control:Voltage", 12)
    until(lambda: ioc.alarm("own:gone") == (Severity.INVALID, Status.LINK))


@pytest.mark.parametrize(
    ("name", "value", "why"),
    [
        ("ps:Control:Voltage", 51, "BadOutOfRange"),
        ("zoo:Locked", 2, "BadUserAccessDenied"),
        ("own:byte", 256, "outside 0 to 255"),
        ("zoo:Single", 1e40, "too large"),
        ("zoo:When", "soon", "ISO 8601"),
        ("zoo:repeat", '["a"]', r"JSON list of 2: \[String, UInt16\]"),
        ("zoo:repeat", '["a", -1]', "outside 0 to 65535"),
        ("own:gone", 1, "did you mean 'Control'"),
    ],
)
def test_a_refused_put_says_why_and_changes_nothing(ioc, name, value, why):
    before = ioc.get(name), ioc.alarm(name)
    with pytest.raises(Refused, match=why):
        ioc.put(name, value)
    assert (ioc.get(name), ioc.alarm(name)) == before


@pytest.mark.parametrize(
    ("name", "kind", "first", "put", "held"),
    [
        ("Flag", "bo", "True", "False", False),
        ("Big", "int64out", 2**40, 2**62 + 1, 2**62 + 1),
        ("Text", "lso", "x" * 100, "é", "é"),
        ("State", "mbbo", "Failed", "Suspended", 3),
        ("When", "lso", "2020-01-02T00:00:00+00:00", "2021-03-04T06:00+01:00", datetime(2021, 3, 4, 5, tzinfo=UTC)),
    ],
)
def test_types(ioc, server, name, kind, first, put, held):
    assert (ioc.get(f"zoo:{name}.RTYP"), ioc.wait(f"zoo:{name}")) == (kind, first)
    ioc.put(f"zoo:{name}", put)
    assert server.get(name) == held


def test_arrays(ioc, server):
    assert list(ioc.wait("zoo:Bytes")) == [1, 2]
    server.set("Trace", [5.0, 6.0, 7.0, 8.0])
    ioc.wait("zoo:Trace", lambda trace: list(trace) == [5, 6, 7, 8])


def test_odd_nodes_are_renamed_or_skipped_and_the_rest_work(ioc):
    notes = ioc.get("zoo:mount:notes").split("; ")
    names = dict(note.split(" is named ") for note in notes if " is named " in note)
    values = {"a b": 1, "Débit l&/min": 3, LONG: 4, "mount:notes": 5, "3:Twin": 7, "Small": 7}
    assert {path: ioc.wait(f"zoo:{key}") for path, key in names.items()} == values
    assert (names["a b"], names["Débit l&/min"], len(f"zoo:{names[LONG]}")) == ("a_b_c8687a", "Debit_l_min", 60)
    assert [ioc.wait(f"zoo:{key}") for key in ("a_b", "Twin", "Small", "Pinned")] == [2, 6, 0.5, 4]
    assert ioc.get("zoo:Pinned.RTYP") == "longin"
    assert {note for note in notes if " is named " not in note} == {
        "Typo has no node: no variable or method is mounted at this key",
        "Matrix is skipped: no record holds its type, Int32[][]",
        "Structure is skipped: no record holds its type, structure",
        "Ring/Zoo is skipped: it loops back",
        "d/" * 12 + "d is skipped: over 12 levels deep",
    }
    assert ioc.get("ioc:error") == ""


def test_status_codes_and_source_times(ioc, server):
    when = datetime(2024, 5, 6, tzinfo=UTC)
    server.set("Sensor", 2.0, "UncertainEngineeringUnitsExceeded", when)
    ioc.wait("zoo:Sensor", 2, severity=Severity.MINOR)
    assert (ioc.alarm("zoo:Sensor")[1], stamp(ioc, "zoo:Sensor")) == (Status.HWLIMIT, when.timestamp())
    server.set("Sensor", 3.0, "BadSensorFailure")
    ioc.wait("zoo:Sensor", 2, severity=Severity.INVALID)
    server.set("Sensor", 4.0, when=datetime(1601, 1, 2, tzinfo=UTC))
    ioc.wait("zoo:Sensor", 4, severity=Severity.NO_ALARM)
    assert stamp(ioc, "zoo:Sensor") == pytest.approx(time.time(), abs=60)


def test_methods(ioc):
    ioc.put("daq:start", 0)
    ioc.put("daq:start", 1)
    ioc.wait("daq:State", "Running")
    with pytest.raises(Refused, match="BadInvalidState"):
        ioc.put("daq:start", 1)
    assert (ioc.get("daq:start"), ioc.alarm("daq:start")[0]) == (0, Severity.NO_ALARM)
    ioc.put("own:stop", 1)
    ioc.wait("daq:State", "Stopped")
    assert ioc.alarm("zoo:double:result") == (Severity.INVALID, Status.UDF)
    ioc.put("zoo:double", 21)
    assert ioc.get("zoo:double:result") == 42
    ioc.put("zoo:repeat", '["ab", 2]')
    assert json.loads(ioc.get("zoo:repeat:result")) == ["abab", 2]


def test_long_calls_hold_nothing_up_and_are_bounded(ioc, server):
    with ThreadPoolExecutor() as pool:
        calls = [pool.submit(ioc.put, "zoo:slow", 1) for _ in range(4)]
        try:
            until(lambda: server.nodes.get("calls") == 4)
            with pytest.raises(Refused, match="4 calls are under way"):
                ioc.put("zoo:slow", 1)
            ioc.put("zoo:a_b", 2)
            server.set("Sensor", 9.0)
            ioc.wait("zoo:Sensor", 9)
            assert not any(call.done() for call in calls)
        finally:
            server.release()
    assert [call.result() for call in calls] == [None] * 4


def test_the_browse_is_bounded(server, start_ioc, monkeypatch):
    monkeypatch.setattr(space, "MAX_NODES", 4)
    ioc = start_ioc(f'{{ioc: t, devices: {{all: {{driver: opcua, url: "{server.url}", {LOGIN}, mount: /}}}}}}')
    assert "all that follow are skipped: over 4 nodes" in ioc.wait("all:mount:notes")


def test_a_mount_waits_for_its_server(start_ioc):
    ioc = start_ioc('{ioc: t, devices: {d: {driver: opcua, url: "opc.tcp://127.0.0.1:$(PORT)", mount: Coil}}}')
    assert "connection refused" in ioc.wait("ioc:device:d:error", bool)
    until(lambda: ioc.alarm("d:mount:notes") == (Severity.INVALID, Status.COMM))


def test_credentials_and_certificates(server, start_ioc, caplog):
    caplog.set_level(logging.DEBUG)
    device = f'driver: opcua, url: "{server.url}", records: {{x: {{type: ai, io: {{node: Zoo/Twin}}}}}}'
    keys = f"certificate: {server.folder}/client.der, private_key: {server.folder}/client.pem, server_certificate"
    ioc = start_ioc(f"""
        ioc: t
        devices:
          safe: {{{device}, {LOGIN}, security: {{{keys}: {server.folder}/server.der}}}}
          other: {{{device}, {LOGIN}, timeout: 300ms, security: {{{keys}: {server.folder}/client.der}}}}
          wrong: {{{device}, {LOGIN}-either}}
          nowhere: {{{device}, {LOGIN}, mount: Col}}
    """)
    ioc.wait("safe:x", 6)
    for key, why in {"wrong": "BadUserAccessDenied", "nowhere": "did you mean 'Coil'", "other": server.url}.items():
        assert why in ioc.wait(f"ioc:device:{key}:error", bool)
        assert ioc.alarm(f"{key}:x") == (Severity.INVALID, Status.COMM)
    shown = [ioc.get(f"ioc:device:{key}:{part}") for key in ("safe", "wrong") for part in ("config", "error")]
    assert "shifter" in shown[0]
    assert PASSWORD not in str(shown) + caplog.text
    assert not [record for record in caplog.records if record.name.startswith("asyncua")]


def test_a_subscription_that_the_server_drops_is_made_again(server, start_ioc):
    service = server.real.iserver.subscription_service
    before = set(service.subscriptions)
    device = f'driver: opcua, url: "{server.url}", {LOGIN}, timeout: 300ms'
    ioc = start_ioc(f"{{ioc: t, devices: {{d: {{{device}, records: {{x: {{type: ai, io: {{node: Zoo/Sensor}}}}}}}}}}}}")
    ioc.wait("d:x")
    server.run(service.delete_subscriptions(list(set(service.subscriptions) - before)))
    server.set("Sensor", 11.0)
    ioc.wait("d:x", 11)


def test_a_server_that_hangs_and_stops(lab, tmp_path, caplog):
    port = free_port()
    program = lab.serve([sys.executable, "-m", coil.__name__, str(port)], "ready")
    file = lab.write(
        "ioc.yaml",
        f"""
        ioc: t
        devices:
          far:
            driver: opcua
            url: opc.tcp://127.0.0.1:{port}
            timeout: 500ms
            records:
              set: {{type: ao, io: {{node: Coil/PS/Control/Current}}}}
              get: {{type: ai, io: {{node: Coil/PS/Monitoring/Current}}}}
              push: {{type: ao, val: 5, restore: push, io: {{node: Coil/PS/Control/Voltage}}}}
              volts: {{type: ai, io: {{node: Coil/PS/Monitoring/Voltage}}}}
        """,
    )
    with RunningIoc(file) as ioc:
        ioc.wait("far:volts", 5)
        ioc.put("far:set", 3)
        ioc.wait("far:get", 3)
        program.send(signal.SIGSTOP)
        until(lambda: ioc.alarm("far:get") == (Severity.INVALID, Status.COMM))
        lost_at = stamp(ioc, "far:get")
        program.send(signal.SIGCONT)
        ioc.wait("far:get", 3)
        assert stamp(ioc, "far:get") >= lost_at
        ioc.put("far:set", 4)
        ioc.wait("far:get", 4)
        assert program.stop() == 0
        until(lambda: ioc.alarm("far:set") == (Severity.INVALID, Status.COMM))
        with pytest.raises(Refused, match="not connected"):
            ioc.put("far:set", 1)
    assert "did not answer in 500ms" in caplog.text
    assert not [thread for thread in threading.enumerate() if thread.name == "far opcua"]


def test_an_ioc_stops_while_it_waits_for_a_mute_server(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        url = f"opc.tcp://127.0.0.1:{mute.getsockname()[1]}"
        (file := tmp_path / "ioc.yaml").write_text(
            f'{{ioc: t, devices: {{mute: {{driver: opcua, url: "{url}", mount: Coil, timeout: 60s}}}}}}'
        )
        mute.settimeout(20)
        with RunningIoc(file):
            peer, _ = mute.accept()
        peer.close()
    assert not [thread for thread in threading.enumerate() if thread.name == "mute opcua"]


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        ('url: "http://127.0.0.1"', "expected opc.tcp"),
        (f'url: "opc.tcp://me:{PASSWORD}@127.0.0.1"', "as user and password"),
        (f'url: "opc.tcp://127.0.0.1", password: {PASSWORD}', "needs a user"),
        (f'url: "opc.tcp://127.0.0.1", user: me, password: [{PASSWORD}]', "password"),
        ('url: "opc.tcp://127.0.0.1", mount: "ns=two;i=1"', "mount: .* not a NodeId"),
        ('url: "opc.tcp://127.0.0.1", records: {x: {type: ai}}', "node: this key is required"),
        (
            'url: "opc.tcp://127.0.0.1", security: {certificate: ioc.yaml, private_key: k, server_certificate: s}',
            "security: .*ioc.yaml is not a certificate",
        ),
    ],
)
def test_faults_in_a_file(tmp_path, keys, why):
    (file := tmp_path / "ioc.yaml").write_text(f"{{ioc: t, devices: {{d: {{driver: opcua, {keys}}}}}}}")
    with pytest.raises(StationError, match=why) as fault:
        load(file)
    assert PASSWORD not in str(fault.value)


def test_without_asyncua(tmp_path):
    (file := tmp_path / "ioc.yaml").write_text('{ioc: t, devices: {d: {driver: opcua, url: "opc.tcp://127.0.0.1"}}}')
    script = f"""
import sys
sys.modules["asyncua"] = None
from stationioc.layout.schema import file_schema
from stationioc.kinds import PARTS
print("OpcuaIo" in str(file_schema({{"ioc": PARTS["ioc"][:1]}})))
sys.argv[1:] = ["check", {str(file)!r}]
from stationioc.tools.cli import main
main()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert (done.stdout, done.returncode) == ("True\n", 1)
    assert "pip install 'stationioc[opcua]'" in done.stderr
    assert "Traceback" not in done.stderr
