"""News that waits, on disk, to be sent through apprise. A URL that fails holds up no other."""

import hashlib
import json
import logging
import threading
import time
from pathlib import Path
from typing import Any

from stationioc.disk import finish, unfinished
from stationioc.errors import check_format, reason
from stationioc.layout.alerts import Notify
from stationioc.polling.backoff import Backoff
from stationioc.text import printable

FORMAT = 1
MAX_WAITING = 1000  # for each URL; past this the oldest goes
AT_ONCE = 100
LONGEST_STOP = 5.0

log = logging.getLogger(__name__)


class Outbox:
    def __init__(self, path: Path, sender: str, keys: Notify) -> None:
        self.dropped = 0
        self.errors: dict[str, str] = {}
        self._path = path
        self._sender = sender
        self._news: dict[str, list[list[str]]] = {}  # by a digest of the URL: each a title and a text
        self._changed = threading.Condition()
        self._unsaved = self._stopping = False
        self._senders: set[str] = set()
        self._load()
        self.configure(keys)
        self._saver = threading.Thread(target=self._keep_saving, name="outbox", daemon=True)
        self._saver.start()

    @property
    def waiting(self) -> int:
        return max(map(len, self._news.values()), default=0)

    def configure(self, keys: Notify) -> None:
        """What waits for a URL that has been replaced, as by a corrected password, goes to the new one."""
        urls = [url.get_secret_value() for url in keys.urls]
        with self._changed:
            self._every, self._urls = keys.every, {hashlib.sha256(url.encode()).hexdigest()[:16]: url for url in urls}
            orphaned = max((news for key, news in self._news.items() if key not in self._urls), key=len, default=[])
            self._news = {key: self._news.get(key, list(orphaned)) for key in self._urls}
            for key in self._urls.keys() - self._senders:
                self._senders.add(key)
                threading.Thread(target=self._keep_sending, args=(key,), name="notify", daemon=True).start()
            self._changed.notify_all()

    def add(self, title: str, text: str) -> None:
        with self._changed:
            self.dropped += self.waiting >= MAX_WAITING
            for news in self._news.values():
                news[:] = [*news, [title, text]][-MAX_WAITING:]
            self._unsaved = True
            self._changed.notify_all()

    def stop(self) -> None:
        with self._changed:
            self._stopping = True
            self._changed.notify_all()
        self._saver.join(LONGEST_STOP)

    def _load(self) -> None:
        try:
            saved = json.loads(self._path.read_bytes())
            check_format(self._path, int(saved["format"]), FORMAT)
            self._news = {key: [[str(a), str(b)] for a, b in news] for key, news in saved["news"].items()}
        except FileNotFoundError:
            pass
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            log.error("%s cannot be read, and any news in it is lost", self._path)
            self.dropped += 1

    def _keep_saving(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._unsaved or self._stopping, 10 if "disk" in self.errors else None)
                text = json.dumps({"format": FORMAT, "news": self._news})
                due, last, self._unsaved = self._unsaved or "disk" in self.errors, self._stopping, False
            try:
                if due:
                    self._path.parent.mkdir(parents=True, exist_ok=True)
                    unfinished(self._path).write_text(text)
                    finish(self._path)
                self._report("disk", "")
            except OSError as error:
                self._report("disk", f"cannot save notifications in {self._path}: {reason(error)}")
            if last:
                return

    def _keep_sending(self, key: str) -> None:
        backoff, sent = Backoff(1.0, 300.0), -float("inf")
        while True:
            with self._changed:
                while not self._stopping and key in self._urls:
                    if self._news[key] and backoff.due and time.monotonic() >= sent + self._every:
                        break
                    self._changed.wait(0.2 if self._news[key] else None)
                else:
                    self._senders.discard(key)
                    self.errors.pop(key, None)
                    return
                news, url, number = self._news[key][:AT_ONCE], self._urls[key], list(self._urls).index(key) + 1
            if not self._send(url, news):
                self._report(key, f"cannot notify URL {number} ({url.partition(':')[0]}); its news waits")
                backoff.failed()
                continue
            self._report(key, "")
            backoff.reset()
            sent = time.monotonic()
            with self._changed:
                if key in self._news:
                    self._news[key] = [each for each in self._news[key] if not any(each is done for done in news)]
                self._unsaved = True
                self._changed.notify_all()

    def _send(self, url: str, news: list[list[str]]) -> bool:
        import apprise

        title = news[0][0] if len(news) == 1 else f"{news[-1][0]}, and {len(news) - 1} earlier"
        body = "\n".join(printable(text) for _, text in news)
        try:
            service: Any = apprise.Apprise(url, asset=apprise.AppriseAsset(app_id="stationioc", app_desc="stationioc"))
            return bool(
                service.notify(body, printable(f"{self._sender}: {title}"), body_format=apprise.NotifyFormat.TEXT)
            )
        except Exception:
            return False

    def _report(self, about: str, error: str) -> None:
        if error and about not in self.errors:
            log.warning("%s", error)
        self.errors = {key: text for key, text in (self.errors | {about: error}).items() if text}
