import re

from stationioc.console.logins import hash_password
from stationioc.tools.verbs import GROUPS, app
from support import printed, stationioc


def test_init_writes_a_valid_site_and_writes_over_nothing(tmp_path):
    folder = tmp_path / "my lab"
    password = re.search(r"password (\S+)", stationioc("init", folder).stdout)[1]
    assert "its 3 processes" in (done := stationioc("check", folder / "site.yaml")).stderr and not done.returncode
    hashed = re.search(r"scrypt:\S+", (folder / "console.yaml").read_text())[0]
    assert hash_password(password, bytes.fromhex(hashed.split(":")[2])) == hashed
    (folder / "site.yaml").unlink()
    again = stationioc("init", cwd=folder)
    assert again.returncode == 1 and "already has station.yaml" in again.stderr and not (folder / "site.yaml").exists()


def test_the_help_has_every_verb_once_under_its_task():
    verbs = [each.name for each in (*app.registered_commands, *app.registered_groups)]
    assert sorted(re.findall(r"^  ([a-z]+)  ", text := printed("--help"), re.MULTILINE)) == sorted(verbs)
    assert all(f"\n{heading}:\n" in text for heading in GROUPS)
