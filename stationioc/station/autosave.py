"""Keeping the settings in a file, and a second copy of it."""

import asyncio
import errno
import json
import logging
import os
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import IO

from stationioc.disk import finish, lock_folder, unfinished
from stationioc.errors import StationError, check_format, reason
from stationioc.layout.findings import PARTS, Findings
from stationioc.layout.plan import Plan
from stationioc.station.settings import Saved, Settings, plain
from stationioc.text import read_text

FORMAT = 1
NAMES = ("settings.json", "settings.copy.json")
MAX_BYTES = 256 * 2**20
LONGEST_SAVE = 10.0
_BAD_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO)  # a station must come up despite these

log = logging.getLogger(__name__)


class Autosave:
    def __init__(self, folder: Path, settings: Settings) -> None:
        self.damage = ""  # found at start
        self.error = ""  # of the last attempt to save
        self._folder = folder
        self._settings = settings
        self._saved = 0
        self._saving: Future[None] | None = None
        self._lock: IO[str] | None = None
        try:
            self._lock = lock_folder(folder, "the state folder")
        except OSError as error:
            if error.errno not in _BAD_DISK:
                raise StationError(f"cannot write to the state folder {folder}: {reason(error)}") from None
            self._saved = -1
        self._restore()

    def _restore(self) -> None:
        paths, faults = [self._folder / name for name in NAMES], []
        if not any(os.access(path, os.F_OK) for path in paths):
            return
        for path in paths:
            try:
                self._settings.records, self._settings.configs, self._settings.findings = _parse(path)
            except ValueError as error:
                faults.append(str(error))
                with suppress(OSError):
                    path.rename(path.with_name(f"{path.name}.bad-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"))
            else:
                break
        if faults:
            self.damage = "; ".join([*faults, "restored the copy" if len(faults) == 1 else "nothing is restored"])
            self._saved = -1
            log.error("%s", self.damage)

    def save(self, plan: Plan) -> None:
        """Start saving, if there is anything new and no save is under way."""
        if self._saved == self._settings.changes or (self._saving and not self._saving.done()):
            return
        head = {"format": FORMAT, "devices": self._settings.configs, "found": self._settings.findings}
        self._saving = Future()
        arguments = (head, dict(self._settings.to_save(plan)), self._settings.changes, self._saving)
        threading.Thread(target=self._write, args=arguments, name="autosave", daemon=True).start()

    async def flush(self, plan: Plan) -> str | None:
        """Save now. Returns why that failed, if it did."""
        for _ in range(2):  # one under way may lack the latest changes
            self.save(plan)
            if self._saving and (await asyncio.wait([asyncio.wrap_future(self._saving)], timeout=LONGEST_SAVE))[1]:
                return f"cannot save the settings in {self._folder}: the disk does not answer"
        return self.error or None

    def close(self) -> None:
        if self._lock:
            self._lock.close()

    def _write(self, head: dict[str, object], records: dict[str, Saved], changes: int, done: Future[None]) -> None:
        try:
            lines = [f"{json.dumps(name)}: {json.dumps(_plain(entry))}" for name, entry in records.items()]
            text = json.dumps(head)[:-1] + ', "records": {\n' + ",\n".join(lines) + "\n}}\n"
            if len(text) > MAX_BYTES:
                raise OSError(f"they take more than {MAX_BYTES // 2**20} MiB")
            self._lock = self._lock or lock_folder(self._folder, "the state folder")
            for name in NAMES:
                unfinished(self._folder / name).write_text(text)
                finish(self._folder / name)
        except (OSError, StationError) as error:
            message = f"cannot save the settings in {self._folder}: {reason(error)}"
            if message != self.error:
                log.error("%s", message)
            self.error = message
        else:
            self._saved, self.error = changes, ""
        finally:
            done.set_result(None)


def _plain(entry: Saved) -> Saved:
    return entry | {"VAL": entry["VAL"] | {"value": plain(entry["VAL"]["value"])}} if "VAL" in entry else entry


def _parse(path: Path) -> tuple[dict[str, Saved], dict[str, str], Findings]:
    """Raises ValueError for a file that is damaged."""
    try:
        content = json.loads(read_text(path, MAX_BYTES))
    except StationError as error:
        raise ValueError(str(error)) from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}:{getattr(error, 'lineno', 1)}: damaged, not JSON") from None
    try:
        check_format(path, int(content["format"]), FORMAT)
        records, configs = content["records"], content["devices"]
        fields = [field for entry in records.values() for name, field in entry.items() if name != "type"]
        if all("value" in field.keys() for field in fields) and all(isinstance(t, str) for t in configs.values()):  # noqa: SIM118
            found = content.get("found", {})
            return records, configs, {key: {part: dict(found[key][part]) for part in PARTS} for key in found}
    except (KeyError, TypeError, AttributeError, ValueError):
        pass
    raise ValueError(f"{path}: damaged, not saved settings")
