"""Stores that fail on cue under a whole vault, and what a recovery of one finds."""

from contextlib import closing
from functools import partial

import pytest
import trio

from bvfs.catalog.sqlite.connection import CatalogReader
from bvfs.content.reader import Reader
from bvfs.folder.layout import VaultFolder
from bvfs.folder.recover import recover
from bvfs.folder.storage import open_packs
from bvfs.stores import urls
from bvfs.stores.retrying import Backoff, RetryingStore
from bvfs.upkeep.check import check
from tests.catalogs import replicated_rows
from tests.stores.faulty import FaultyStore


class Killed(Exception):
    """Nothing catches or retries it, and no request gets through afterwards."""


class Meddler:
    """Sits under the retries of every store that is opened by URL."""

    def __init__(self):
        self.stores = []
        self.changes_left = None
        self.after_change = None

    def kill_after(self, changes):
        self.changes_left = changes

    def heal(self):
        self.changes_left = self.after_change = None
        for store in self.stores:
            store.heal()

    def wrap(self, inner):
        self.stores.append(_MortalStore(inner, self, len(self.stores)))
        return RetryingStore(self.stores[-1], Backoff(attempts=2, first_pause=0))


class _MortalStore(FaultyStore):
    def __init__(self, inner, meddler, seed):
        super().__init__(inner, seed)
        self._meddler = meddler

    def _begin(self):
        if self._meddler.changes_left == 0:
            raise Killed
        super()._begin()

    def _change(self, request):
        result = super()._change(request)
        meddler = self._meddler
        if action := meddler.after_change:
            meddler.after_change = None
            action()
        if meddler.changes_left:
            meddler.changes_left -= 1
            self._begin()
        return result


@pytest.fixture
def meddler(monkeypatch):
    meddler = Meddler()
    monkeypatch.setattr(urls, "RetryingStore", meddler.wrap)
    return meddler


def folder_store(path):
    path.mkdir()
    return path.as_uri()


def objects(url, prefix=""):
    return {stored.key: stored.size for stored in urls.open_store(url).list(prefix)}


def verified_rows(path):
    """The rows of a vault that passes `check --data`."""
    packs = open_packs(folder := VaultFolder(path))
    with closing(CatalogReader(folder.catalog)) as rows:
        assert check(rows, Reader(rows, packs.fetch, packs.coding), packs, data=True) == []
        return replicated_rows(rows)


async def recovered(url, path, take_over=False):
    """What `recover` reports, and the rows that it found."""
    work = partial(recover, VaultFolder(path), url, take_over=take_over)
    return await trio.to_thread.run_sync(work), verified_rows(path)
