import asyncio
import json
import shutil
import ssl
import subprocess
from contextlib import closing
from http.client import HTTPSConnection

import aiohttp

from stationioc.console.logins import hash_password
from stationioc.serve.loopback import free_port
from support import PATIENCE, need, until

IOC = """
    ioc: hut
    prefix: "H:"
    access: [{pvs: hv, users: [expert]}, {pvs: note}]
    journal: {}
    records: {hv: {type: ao, val: 1}, note: {type: stringout, val: "=1+1"}}
"""


def test_looking_is_open_and_changing_is_guarded(lab):
    need(shutil.which("openssl"), "openssl")
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -subj /CN=t"
    subprocess.run(
        ["openssl", *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"],
        cwd=lab.folder,
        check=True,
        capture_output=True,
    )
    ioc, port, hashed = lab.run(IOC), free_port(), hash_password("long enough")
    lab.run("{archiver: a, prefix: 'A:', store: store, groups: {g: {iocs: ['H:']}}}")
    console = lab.run(f"""
        console: web
        prefix: "W:"
        http: {port}
        iocs: ["H:", "A:"]
        tls: {{certificate: cert.pem, private_key: key.pem}}
        users: {{expert: "{hashed}", shift: "{hashed}"}}
    """)
    trust, own = ssl.create_default_context(cafile=lab.folder / "cert.pem"), f"https://127.0.0.1:{port}"

    def ask(path, body=None, **headers):
        with closing(HTTPSConnection("127.0.0.1", port, timeout=PATIENCE, context=trust)) as http:
            given = {key: value for key, value in ({"Origin": own} | headers).items() if value}
            http.request("GET" if body is None else "POST", f"/api/{path}", body and json.dumps(body), given)
            reply = http.getresponse()
            return reply.status, reply.read().decode(), reply.getheader("Set-Cookie")

    def log_in(user, password="long enough"):
        return ask("login", {"user": user, "password": password})

    until(lambda: "H:note,2" in ask("history.csv?pv=H:note&from=0&to=4e9")[1])
    assert ",'=1+1," in ask("history.csv?pv=H:note&from=0&to=4e9")[1]
    assert [
        ask(path)[0] for path in ("list?ioc=H:", "list?ioc=H:&offset=x", "list?ioc=X", "history?pv=a&from=nan&to=1")
    ] == [200, 400, 400, 400]
    put = {"ioc": "H:", "pv": "H:hv", "value": "5"}
    assert ask("put", put)[0] == ask("acknowledge", {"pvs": []})[0] == 401
    assert ask("list?ioc=H:&ask=put&pv=H:note&value=x&user=expert")[0] == 200 and lab.ca().get("H:note") == "=1+1"
    cookie = log_in("expert")[2]
    assert all(word in cookie for word in ("HttpOnly", "SameSite=Strict", "Secure"))
    expert, shift = (each.partition(";")[0] for each in (cookie, log_in("shift")[2]))
    assert ask("put", put, Cookie=shift)[:2] == (400, "the access rules do not let shift at 127.0.0.1 write it")
    for headers in (
        {"Origin": "https://elsewhere.example"},
        {"Origin": ""},
        {"Host": "x.example", "Origin": "https://x.example"},
    ):
        assert ask("put", put, Cookie=expert, **headers)[0] == 403
    assert lab.ca().get("H:hv") == 1 and ask("put", put, Cookie=expert)[0] == 200 and lab.ca().get("H:hv") == 5
    until(lambda: ioc.said("put console peer=127.0.0.1 user='expert' pv=H:hv.VAL old=1.0 new='5' ok"))
    assert ask("logout", {"a": 1}, Cookie=expert)[0] == 200 and ask("put", put, Cookie=expert)[0] == 401
    assert [log_in("shift", "a guess")[0] for _ in range(5)] + [log_in("shift")[0]] == [403] * 5 + [429]
    assert hashed not in lab.ca(console).get("W:ioc:config.VAL$")

    async def watch():
        async with aiohttp.ClientSession() as session, session.ws_connect(f"{own}/api/live", ssl=trust) as socket:
            for message in ("{", '{"a": 1}', json.dumps([5, "elsewhere:x", "H:hv"])):
                await socket.send_str(message)
            while not (values := (await socket.receive_json())["values"]):
                pass
            return values

    assert {pv: state["value"] for pv, state in asyncio.run(asyncio.wait_for(watch(), PATIENCE)).items()} == {"H:hv": 5}
