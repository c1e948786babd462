"""Markdown that reads the same on GitHub and in MkDocs."""

import html
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
REFERENCE = ROOT / "docs" / "reference"
NOTICE = "<!-- This page is generated from the code by `python docs/generate`. Do not edit it. -->"


def fault(text: str) -> str:
    """Stands in a page for what could not be written, and fails the run."""
    return f"FAULT({text})"


def faults_in(text: str) -> list[str]:
    return list(dict.fromkeys(re.findall(r"FAULT\((.*?)\)", text)))


def page(title: str, *blocks: str) -> str:
    return "\n\n".join(filter(None, (NOTICE, f"# {title}", *blocks))) + "\n"


def anchor(heading: str) -> str:
    return "#" + re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def see(*topics: str, folder: str = ".") -> str:
    """A sentence that links to hand-written pages, which are named from the folder of the reference."""
    links = []
    for topic in topics:
        path = REFERENCE / topic
        title = re.search(r"^# (.+)", path.read_text(encoding="utf-8"), re.MULTILINE) if path.exists() else None
        links.append(f"[{title[1]}]({Path(folder, topic).as_posix()})" if title else fault(f"there is no page {topic}"))
    return f"See {listed(links)}." if links else ""


def listed(items: Iterable[str], last: str = "and") -> str:
    *others, final = items
    return f"{', '.join(others)} {last} {final}" if others else final


def code(text: str) -> str:
    # The two dialects disagree on how a bar is escaped between backticks in a table.
    return f"<code>{html.escape(text).replace('|', '&#124;')}</code>" if "|" in text else f"`{text}`"


def prose(text: str) -> str:
    """A docstring or a help text, in which only backticks and blank lines are markup."""

    def escape(match: re.Match[str]) -> str:
        return code(match[1]) if match[1] else {"<": "&lt;", "|": "&#124;"}.get(match[0], "\\" + match[0])

    paragraphs = (" ".join(paragraph.split()) for paragraph in text.split("\n\n"))
    return "\n\n".join(re.sub(r"`([^`]+)`|[<|*]", escape, _options_as_code(each)) for each in paragraphs)


def _options_as_code(text: str) -> str:
    return re.sub(r"(`[^`]+`)|--[a-z][a-z-]*", lambda match: match[1] or f"`{match[0]}`", text)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("\n\n", " ") for cell in row) + " |" for row in (headings, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(headings), *lines[1:]]) if lines[1:] else ""


def fenced(*lines: str) -> str:
    return "\n".join(("```text", *lines, "```"))
