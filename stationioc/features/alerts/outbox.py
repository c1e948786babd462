"""News that waits, on disk, to be sent through apprise. A URL that fails holds up no other."""

import hashlib
import json
import logging
import threading
import time
from pathlib import Path

from stationioc.disk import finish, unfinished
from stationioc.errors import check_format, reason
from stationioc.features.alerts.delivery import Delivery
from stationioc.features.alerts.model import Notify
from stationioc.polling.backoff import Backoff

FORMAT = 1
MAX_WAITING = 1000  # for each URL; past this the oldest goes
MAX_PARTS = 20  # messages in a row, for news that does not fit in one
BETWEEN_PARTS = 1.0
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
        backoff, last, parts, delivery = Backoff(1.0, 300.0), -float("inf"), 0, None
        while True:
            with self._changed:
                while not self._stopping and key in self._urls:
                    pause = min(self._every, BETWEEN_PARTS) if parts else self._every
                    if self._news[key] and backoff.due and time.monotonic() >= last + pause:
                        break
                    self._changed.wait(0.2 if self._news[key] else None)
                else:
                    self._senders.discard(key)
                    self.errors.pop(key, None)
                    return
                news, url, number = list(self._news[key]), self._urls[key], list(self._urls).index(key) + 1
            delivery = delivery if delivery and parts else Delivery(url, self._sender)
            sent, refused = delivery.send(news)
            name = f"URL {number} ({url.partition(':')[0]})"
            self._report(key, "" if sent else f"cannot notify {name}; its news waits")
            if not sent:
                backoff.failed()
                continue
            backoff.reset()
            last, parts = time.monotonic(), (parts + 1) % MAX_PARTS if len(sent) + len(refused) < len(news) else 0
            for _, text in refused:
                log.error("%s takes other news, and refuses this: %s", name, text)
            with self._changed:
                if key in self._news:
                    done = set(map(id, (*sent, *refused)))
                    self._news[key] = [each for each in self._news[key] if id(each) not in done]
                self.dropped += len(refused)
                self._unsaved = True
                self._changed.notify_all()

    def _report(self, about: str, error: str) -> None:
        if error and about not in self.errors:
            log.warning("%s", error)
        self.errors = {key: text for key, text in (self.errors | {about: error}).items() if text}
