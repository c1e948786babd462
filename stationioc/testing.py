"""A pytest plugin: the `start_ioc` fixture runs an IOC on private loopback ports."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from stationioc.harness import RunningIoc

__all__ = ["RunningIoc", "start_ioc"]


@pytest.fixture
def start_ioc(tmp_path: Path) -> "Iterator[Callable[..., RunningIoc]]":
    """A pytest fixture. It gives a function that starts an IOC and returns its `RunningIoc`.

    The function takes the arguments of `RunningIoc`, and the file may also be YAML text. Each IOC stops when the test
    ends. The fixture comes with stationioc, so a test only has to name it as an argument.
    """
    from textwrap import dedent

    from stationioc.harness import RunningIoc

    with ExitStack() as stack:

        def start(file: str | Path | Mapping[str, object], **options: Any) -> RunningIoc:
            if isinstance(file, str) and not file.endswith((".yaml", ".yml")):
                text, file = dedent(file), tmp_path / f"ioc{len(list(tmp_path.glob('ioc*.yaml')))}.yaml"
                file.write_text(text, encoding="utf-8")
            return stack.enter_context(RunningIoc(file, **options))

        yield start


def __getattr__(name: str) -> object:
    # pytest imports this module in every run, so it must load nothing heavy.
    if name == "RunningIoc":
        from stationioc.harness import RunningIoc

        return RunningIoc
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
