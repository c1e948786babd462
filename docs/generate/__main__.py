"""Writes the pages of the reference that follow from the code. With --check, it only says what is wrong with them."""

import argparse
import sys
from collections.abc import Iterator

from api import api_page
from commands import commands_page
from key_pages import key_pages
from markup import NOTICE, REFERENCE, faults_in


def faults(pages: dict[str, str]) -> Iterator[tuple[str, str]]:
    for name, text in pages.items():
        path = REFERENCE / name
        if not path.exists() or path.read_text(encoding="utf-8") != text:
            yield name, "it is out of date; run `python docs/generate`"
        yield from ((name, fault) for fault in faults_in(text))
    for path in sorted(REFERENCE.rglob("*.md")):
        name = path.relative_to(REFERENCE).as_posix()
        if name not in pages and path.read_text(encoding="utf-8").startswith(NOTICE):
            yield name, "it is no longer generated; delete it"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python docs/generate", description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if a page is not as it should be")
    is_check = parser.parse_args().check
    pages = key_pages() | {"commands.md": commands_page(), "python.md": api_page()}
    if not is_check:
        for name, text in pages.items():
            (REFERENCE / name).parent.mkdir(exist_ok=True)
            (REFERENCE / name).write_text(text, encoding="utf-8")
    if found := [f"docs/reference/{name}: {fault}" for name, fault in faults(pages)]:
        sys.exit("\n".join(found))


main()
