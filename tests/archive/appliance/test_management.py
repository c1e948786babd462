import json

from stationioc import Archive
from stationioc.serve.loopback import free_port
from support import fetch, fetch_json, stationioc, until

IOC = "{ioc: x, records: {'n{1..3}': {type: ao, val: $(N)}}}"


def start(lab, more=""):
    lab.port = free_port()
    return lab.run(f"{{archiver: a, prefix: 'A:', store: store, http: {lab.port}, groups: {{g: {{pvs: n1}}}}, {more}}}")


def values(lab, pv):
    return Archive(lab.folder / "store").read(pv)["value"].to_pylist()


def test_aapy_manages_pvs_and_the_changes_survive_a_restart(lab):
    lab.run(IOC)
    server = start(lab)
    lab.env["PROTOCOL_BUFFERS_PYTHON_IMPLEMENTATION"] = "python"

    def aapy(calls):
        client = f"import json, aa.rest; c = aa.rest.AaRestClient('127.0.0.1', {lab.port})"
        return lab.script(f"{client}; print(json.dumps([{calls}]))", afresh=True)

    def status(pv):
        return fetch_json(lab.port, "/mgmt/bpl/getPVStatus", pv=pv)[0]["status"]

    added = aapy("c.archive_pv('n2,n1,typo', 1, 'MONITOR'), c.archive_pv('n3', 0.1, 'SCAN'), c.get_all_pvs('n*')")
    assert [entry["status"][:7] for entry in added[0]] == ["Archive", "Already", "Archive"]
    assert added[2] == ["n1", "n2", "n3"]
    until(lambda: values(lab, "n?") == [1, 2, 3])
    statuses, never, refused, *_ = aapy(
        "c.get_pv_statuses(['n3', 'typo', 'other']), c.get_never_connected_pvs(), c.delete_pv('n1'),"
        "c.pause_archiving_pv('n1'), c.pause_archiving_pv('n2'), c.delete_pv('n1')"
    )
    assert [entry["status"] for entry in statuses] == ["Being archived", "Initial sampling", "Not being archived"]
    assert (statuses[0]["isMonitored"], never, "pause" in refused["validation"]) == ("false", ["typo"], True)
    assert server.stop() == 0
    server.start()
    assert (status("n1"), status("n2"), values(lab, "n1")) == ("Not being archived", "Paused", [1, None])
    lab.ca().put("n2", 5)
    assert fetch_json(lab.port, "/mgmt/bpl/resumeArchivingPV", pv="n2")["status"] == "ok"
    until(lambda: values(lab, "n2") == [2, None, 5])
    assert fetch_json(lab.port, "/mgmt/bpl/deletePV", pv="n1", deleteData="true") == {"status": "ok"}
    assert Archive(lab.folder / "store").pvs("n*") == ["n2", "n3"]
    assert values(lab, "n2") == [2, None, 5]


def test_groups_from_the_command_line_and_over_http(lab):
    lab.run(IOC)
    server = start(lab)

    def command(*arguments):
        done = stationioc(*arguments[:2], "A:", *arguments[2:], env=lab.env)
        return done.stdout + done.stderr

    assert command("group", "add", "coarse", "deadband=1", "retention=30d") == "done\n"
    assert command("pv", "add", "pva://n2", "--group", "coarse") == "done\n"
    until(lambda: values(lab, "n2") == [2])
    ca = lab.ca()
    for value in (2.5, 3.5, 4):
        ca.put("n2", value)
    until(lambda: lab.ca(server).get("A:ioc:group:coarse:received") == 4 and values(lab, "n2") == [2, 3.5])
    status, body = fetch(lab.port, "/api/change", {"action": "set", "group": "coarse", "settings": {"mod": "scan"}})
    assert (status, "did you mean 'mode'" in json.loads(body)["validation"]) == (400, True)
    fetch_json(lab.port, "/api/change", {"action": "set", "group": "g", "settings": {"end": "2020-01-01"}})
    assert server.stop() == 0
    server.start()
    until(lambda: fetch_json(lab.port, "/api/groups")["coarse"]["connected"] == 1)
    listed = command("group", "list")
    assert "g: Ended, 0 of 1" in listed
    assert "deadband=1.0 online=forever retention=30d" in listed
    server.path.write_text(server.path.read_text().replace("pvs: n1", "pvs: n1, end: 2099-01-01"))
    assert lab.ca(server).put("A:ioc:reload", 1)
    assert fetch_json(lab.port, "/api/groups")["g"]["state"] == "Active"


def test_a_scanned_group_keeps_the_latest_event_of_each_period(lab):
    ramp = "{n: {type: ai, scan: fast, io: {signal: ramp}}}"
    lab.run(f"{{ioc: x, pollers: {{fast: 5ms}}, devices: {{d: {{driver: sim, records: {ramp}}}}}}}")
    lab.run("{archiver: a, store: store, groups: {g: {pvs: 'd:n', mode: scan, period: 200ms}}}")
    until(lambda: len(values(lab, "d:n")) >= 6)
    stored = values(lab, "d:n")
    assert stored[-1] - stored[0] > 5 * len(stored)


def test_who_may_change_things(lab):
    token = "a-token-of-some-length"
    server = start(lab, "manage: {hosts: 127.0.0.1}")

    def pause(headers=(), source="127.0.0.1"):
        return fetch(lab.port, "/mgmt/bpl/pauseArchivingPV", None, headers, source, pv="n1")[0]

    assert pause(source="127.0.0.2") == 403
    pages = [
        {"Origin": "http://x"},
        {"Referer": "http://x"},
        {"Sec-Fetch-Site": "cross-site"},
        {"User-Agent": "Mozilla/5"},
    ]
    assert [pause(headers) for headers in pages] == [403] * 4
    assert fetch_json(lab.port, "/mgmt/bpl/getPVStatus", source="127.0.0.2", pv="n1")[0]["status"] != "Paused"
    assert pause() == 200
    server.path.write_text(server.path.read_text().replace("hosts: 127.0.0.1", f"token: {token}"))
    ca = lab.ca(server)
    assert ca.put("A:ioc:reload", 1)
    assert [pause(), pause({"Authorization": "Bearer wrong"})] == [401, 401]
    assert pause({"Authorization": f"Bearer {token}"}, "127.0.0.2") == 200
    assert token not in ca.get("A:ioc:config.VAL$")
