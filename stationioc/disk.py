"""Writing so that a crash or a second process cannot spoil it."""

import fcntl
import os
from pathlib import Path
from typing import IO

from stationioc.errors import StationError


def lock_folder(folder: Path, what: str) -> IO[str]:
    """Make the folder if need be, and keep other processes out of it until the result is closed."""
    if folder.exists() and not folder.is_dir():
        raise StationError(f"cannot write to {what} {folder}: it is a file, not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    lock = (folder / "lock").open("a+")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        with lock:
            lock.seek(0)
            raise StationError(f"{what} {folder} is already in use, by process {lock.read(20).strip()}") from None
    # Over the old text, so that it needs no new block on a disk that is full.
    with (folder / "lock").open("r+") as note:
        note.write(f"{os.getpid():<10}\n")
    return lock


def unfinished(path: Path) -> Path:
    """Where a file is written: under a name that other readers of the folder pass over."""
    return path.with_name(f".{path.name}.part")


def finish(path: Path) -> None:
    """Put the unfinished file in its place. When this returns, it is on disk whole."""
    sync(unfinished(path))
    unfinished(path).replace(path)
    sync(path.parent)


def write_end(file: IO[bytes], at: int, data: bytes) -> None:
    """Make this the end of an unbuffered file, on disk."""
    file.seek(at)
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]
    file.truncate()
    os.fsync(file.fileno())


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def default_state() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path("~/.local/state").expanduser()) / "stationioc"
