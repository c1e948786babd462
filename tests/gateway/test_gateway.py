import json
import os
import re
import signal
import subprocess
import sys
import uuid
from contextlib import suppress
from pathlib import Path

import pika
import pytest

from stationioc.serve.loopback import free_port
from support import PATIENCE, ROOT, need, until

RABBITMQ = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")
SMALL = "+S 1 +sbwt none +sbwtdcpu none +sbwtdio none +P 32768 +Q 1024 +t 500000"  # no spinning, and short tables
PS, DAQ = "SuperNEMO://Demonstrator/CMS/Coil/PS", "SuperNEMO://Demonstrator/CMS/Acquisition"
CURRENT, VOLTAGE = f"{PS}/Control/Current/__dp_write__", f"{PS}/Control/Voltage/__dp_write__"
MEASURED, START = f"{PS}/Monitoring/Current/__dp_read__", f"{DAQ}/start"


class Broker:
    def __init__(self, folder):
        self.port, mapper = free_port(), str(free_port())
        (folder / "plugins").write_text("[].")
        self._env = os.environ | {
            "HOME": str(folder),
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_EPMD_PORT": mapper,
            "RABBITMQ_NODENAME": "test@localhost",
            "RABBITMQ_NODE_IP_ADDRESS": "127.0.0.1",
            "RABBITMQ_NODE_PORT": str(self.port),
            "RABBITMQ_DIST_PORT": str(free_port()),
            "RABBITMQ_MNESIA_BASE": str(folder / "data"),
            "RABBITMQ_LOG_BASE": str(folder),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(folder / "plugins"),
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": f"{SMALL} -kernel inet_dist_use_interface {{127,0,0,1}}",
        }
        self._mapper = subprocess.Popen(["epmd", "-port", mapper, "-address", "127.0.0.1"])
        self.start()

    def start(self):
        self._process = subprocess.Popen([RABBITMQ], env=self._env, stdout=subprocess.DEVNULL, start_new_session=True)

    def kill(self):
        os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()

    def close(self):
        self.kill()
        self._mapper.kill()
        self._mapper.wait()


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    need(RABBITMQ.exists(), "Debian's rabbitmq-server")
    broker = Broker(tmp_path_factory.mktemp("rabbitmq"))
    yield broker
    broker.close()


class Client:
    """A plain AMQP client."""

    def __init__(self, port):
        self._port, self.queues = port, {"gate": "snemo.cms.gate"}
        self.attach()

    def attach(self):
        self._connection = pika.BlockingConnection(pika.ConnectionParameters("127.0.0.1", self._port))
        self._channel = self._connection.channel()
        self._inbox = self._channel.queue_declare("", exclusive=True).method.queue
        self._replies = self._channel.consume(self._inbox, auto_ack=True, inactivity_timeout=PATIENCE)

    def send(self, queue, message):
        self._id = str(uuid.uuid4())
        body = message if isinstance(message, bytes) else json.dumps(message)
        properties = pika.BasicProperties(reply_to=self._inbox, correlation_id=self._id)
        self._channel.basic_publish("", self.queues[queue], body, properties)
        return self.receive()

    def receive(self):
        _, properties, body = next(self._replies)
        assert properties.correlation_id == self._id
        ((kind, fields),) = json.loads(body).items()
        return fields | {"kind": kind}

    def connect(self, resources, version="1.0"):
        request = {"setup_id": "snemo", "setup_version": version, "requested_resources": resources}
        reply = self.send("gate", {"connection_request": request})
        self.queues |= {each["type"].removeprefix("vire."): each["name"] for each in reply.get("amqp_channels", ())}
        return reply

    def execute(self, path, value=None, queue="control", **more):
        arguments = [] if value is None else [{"setpoint": value}]
        return self.send(queue, {"resource_exec": {"path": path, "input_args": arguments, **more}})

    def status(self, path):
        return self.send("monitoring", {"resource_fetch_status": {"path": path}})["status"]


def code(reply):
    return int(reply["code_what_error"]["code"]), reply["code_what_error"]["message"]


def test_a_control_room_runs_the_coil(lab, broker):
    port = free_port()
    coil = lab.serve([sys.executable, "-m", "stationioc.drivers.opcua.coil", str(port)], "ready")
    ioc = lab.run(ROOT / "iocs/coil.yaml", "-m", f"PORT={port}")
    text = (ROOT / "iocs/coil_gateway.yaml").read_text()
    gateway = lab.run(text, env={"BROKER": f"amqp://guest:guest@127.0.0.1:{broker.port}/"})
    ca, health = lab.ca(ioc), lab.ca(gateway)
    until(lambda: health.get("CMS:ioc:connected") and ca.has("COIL:ps:Monitoring:Voltage"), 90)
    client, other = Client(broker.port), Client(broker.port)
    assert code(client.connect([CURRENT], "2"))[0] == 2
    for path in (f"{PS}/Control/Current", f"{PS}/ioc/reload/__dp_write__", f"{PS}/Control/Current.DRVH/__dp_write__"):
        assert code(client.connect([path]))[0] == 3
    accepted = client.connect([CURRENT, VOLTAGE, MEASURED, START])
    assert re.fullmatch("[A-Za-z0-9]{30}", accepted["signature"])
    assert [each["status"] for each in accepted["resources_snapshot"]] == ["0000"] * 4
    assert code(other.connect([CURRENT])) == (4, f"another session holds {CURRENT}")
    assert other.connect([MEASURED])["kind"] == "connection_accept"

    done = client.execute(CURRENT, "0.341")
    assert (done["error_type"], done["status"]) == ("null", "0000")
    assert re.fullmatch(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.\d{9}\+00:00", done["completion_timestamp"])
    until(lambda: other.execute(MEASURED, queue="monitoring")["output_args"] == [{"value": "0.341"}])
    assert client.execute(START, mode="non_blocking")["status"] == "0010"
    done = client.receive()
    assert (done["kind"], done["error_type"], done["status"]) == ("resource_exec_completion", "null", "0100")
    assert "disabled: the state is running" in code(client.execute(START))[1]
    refused = client.execute(VOLTAGE, "5000")
    assert "BadOutOfRange" in code(refused)[1] and refused["status"] == client.status(VOLTAGE) == "0001"

    assert code(other.execute(CURRENT, "9"))[0] == code(client.execute(CURRENT, "9", "monitoring"))[0] == 4
    assert code(client.execute(CURRENT, "9", signature="x" * 30))[0] == 5
    assert code(other.send("gate", {"disconnection_request": {"signature": "é"}}))[0] == 5
    for bad in (b"{", b"[]", b'{"resource_exec": {}}', b'{"a": 1}', b" " * 2**20 + b"{}"):
        assert code(client.send("control", bad))[0] == 1
    assert code(client.execute(CURRENT, "high"))[0] == 6 and ca.get("COIL:ps:Control:Current") == 0.341
    gateway.path.write_text(text.replace("[start, stop]", "[start]"))
    assert not health.put("CMS:ioc:reload", 1)

    broker.kill()
    until(lambda: not health.get("CMS:ioc:connected"))
    assert "guest" not in gateway.output + health.get("CMS:ioc:error.VAL$")
    broker.start()
    coil.stop()
    until(lambda: health.get("CMS:ioc:connected"), 90)
    client.attach()
    until(lambda: client.status(MEASURED) == "1000")
    assert client.status(CURRENT)[0] == "1"
    assert client.send("gate", {"disconnection_request": {"signature": accepted["signature"]}})["error_type"] == "null"
    gateway.path.write_text(text.replace("5min", "1s"))
    assert health.put("CMS:ioc:reload", 1)
    until(lambda: health.get("CMS:ioc:sessions") == 0)
    for each in (client, other):
        with suppress(pika.exceptions.AMQPError):
            each._connection.close()


# aio-pika can wait for ever to close a connection that is being lost. That is a rare race, so here it always does.
STUCK = """
import asyncio, aio_pika
aio_pika.Connection.close = lambda *_: asyncio.Event().wait()
import stationioc.tools.__main__
"""


def test_a_close_that_never_ends_holds_up_neither_a_stop_nor_the_news_of_a_loss(lab, broker):
    text = (ROOT / "iocs/coil_gateway.yaml").read_text().replace("snemo.cms.gate", "gate$(N)")
    env = {"BROKER": f"amqp://guest:guest@127.0.0.1:{broker.port}/"}
    lab.write("stuck.py", STUCK)
    stopped, kept = (lab.run(text, "-m", f"N={n}", env=env, program=[sys.executable, "-m", "stuck"]) for n in (1, 2))
    healths = lab.ca(stopped), lab.ca(kept)
    until(lambda: all(health.get("CMS:ioc:connected") for health in healths), 90)
    assert stopped.stop() == 0
    broker.kill()
    try:
        until(lambda: not healths[1].get("CMS:ioc:connected"))
    finally:
        broker.start()
