"""Opening a store of either kind. ClickHouse's library is loaded only where it is used."""

from contextlib import AbstractContextManager
from pathlib import Path

from stationioc.archive.store.folder import history
from stationioc.archive.store.folder.store import FolderStore
from stationioc.archive.store.history import View
from stationioc.archive.store.interface import Store
from stationioc.archive.urls import StoreUrl


def open_store(place: Path | StoreUrl, archiver: str, *, guest: bool = False) -> Store:
    if isinstance(place, Path):
        return FolderStore(place, guest)
    from stationioc.archive.store.clickhouse.store import ClickHouseStore

    return ClickHouseStore(place, archiver, guest)


def open_view(place: Path | StoreUrl) -> AbstractContextManager[View]:
    if isinstance(place, Path):
        return history.view(place)
    from stationioc.archive.store.clickhouse.history import view

    return view(place)
