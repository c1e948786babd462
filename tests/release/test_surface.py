"""A program written against a release keeps working: names may be added, but none lost or changed."""

import json
from importlib.metadata import distribution
from pathlib import Path

import pytest
from surface import parameters, surface

RECORDED = json.loads(Path(__file__).with_name("surface.json").read_text())


def takes_every_call(new, old):
    """An old parameter keeps its place, kind and default, and a new one can be left out."""
    by_name, known = {each[0]: each for each in new}, {each[0] for each in old}
    positional = [[each[0] for each in both if each[1].startswith("POSITIONAL")] for both in (old, new)]
    return (
        all(by_name.get(each[0], [])[: len(each)] == each for each in old)
        and positional[1][: len(positional[0])] == positional[0]
        and all(default or kind.startswith("VAR_") for name, kind, *default in new if name not in known)
    )


def is_kept(new, old):
    if isinstance(old, list):
        return isinstance(new, list) and takes_every_call(new, old)
    return old in (None, new)


def test_no_name_is_lost_and_no_signature_changed():
    now = surface()
    assert [name for name in RECORDED if name not in now] == []
    assert {name: (old, now[name]) for name, old in RECORDED.items() if not is_kept(now[name], old)} == {}


@pytest.mark.parametrize(
    ("new", "kept"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a=0, b=1, more=0, *, other=0, c=2, **rest: 0, True),
        (lambda a, b=1: 0, False),
        (lambda renamed, b=1, *, c=2: 0, False),
        (lambda a, b=5, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, between=0, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, required: 0, False),
    ],
)
def test_what_counts_as_a_change(new, kept):
    assert is_kept(parameters(new), parameters(lambda a, b=1, *, c=2: 0)) == kept


def test_every_entry_point_loads_and_pytest_has_the_plugin(request):
    assert all(each.load() for each in distribution("stationioc").entry_points)
    assert request.config.pluginmanager.get_plugin("stationioc").__name__ == "stationioc.testing"
    assert callable(request.getfixturevalue("start_ioc"))
