"""Getting news through to one URL. apprise says only that a message failed, so a refusal is found by trying less."""

from collections.abc import Sequence
from typing import NamedTuple

from stationioc.text import printable

AT_ONCE = 100
SHORT = 60  # characters: the time, the alert's name, and what it did

News = Sequence[str]  # a title and a text


class Outcome(NamedTuple):
    sent: Sequence[News] = ()
    refused: Sequence[News] = ()


class Delivery:
    def __init__(self, url: str, sender: str) -> None:
        import apprise

        asset = apprise.AppriseAsset(app_id="stationioc", app_desc="stationioc")
        self._service = apprise.Apprise(url, asset=asset)
        self._sender = sender
        self._failed_size = float("inf")

    def send(self, waiting: Sequence[News]) -> Outcome:
        """Send one message, with as much of the oldest news as goes."""
        oldest, newest, together = waiting[0], waiting[-1], self._fitting(waiting)
        if self._send(together):
            return Outcome(together)
        if len(together) > 1 and self._send([oldest]):
            self._failed_size = _size(together)
            return Outcome([oldest])
        if self._send([(oldest[0], oldest[1][:SHORT].partition(": ")[0])]):
            return Outcome([oldest])
        if newest is not oldest and self._send([newest]):
            return Outcome([newest, oldest]) if self._send([oldest]) else Outcome([newest], [oldest])
        return Outcome()

    def _fitting(self, waiting: Sequence[News]) -> Sequence[News]:
        lines = min(service.body_max_line_count or AT_ONCE + 1 for service in self._service) - 1  # one for the title
        news = list(waiting[: max(lines, 1)])
        while len(news) > 1 and _size(news) > min(self._room(news), self._failed_size / 2):
            news.pop()
        return news

    def _room(self, news: Sequence[News]) -> int:
        """Many services count the title too, or put it in the text."""
        return int(min(service.body_maxlen for service in self._service)) - len(self._title(news).encode()) - 10

    def _title(self, news: Sequence[News]) -> str:
        earlier = f", and {len(news) - 1} earlier" if len(news) > 1 else ""
        return printable(f"{self._sender}: {news[-1][0]}{earlier}")

    def _send(self, news: Sequence[News]) -> bool:
        body = "\n".join(printable(text) for _, text in news)[: max(self._room(news), SHORT)]
        try:
            return bool(self._service.notify(body, self._title(news), body_format="text"))
        except Exception:
            return False


def _size(news: Sequence[News]) -> int:
    return sum(len(printable(text).encode()) + 2 for _, text in news)
