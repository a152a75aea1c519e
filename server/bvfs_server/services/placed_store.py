"""A tenant's packs as one store, whichever sites they lie in."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from bvfs.stores.protocol import (
    MissingObject,
    ShortObject,
    Store,
    StoredObject,
    StoreError,
    StoreUnavailable,
)
from bvfs_server.db import sites
from bvfs_server.db.connections import DbSession
from bvfs_server.db.sites import HOME, Site

_SILENT_SECONDS = 30


class PlacedStore:
    """Its keys are those of packs. A new one goes to `HOME`, until `tiering` moves it."""

    def __init__(
        self,
        store_at: Callable[[Site], Store],
        session: Callable[[], AbstractContextManager[DbSession]],
    ) -> None:
        self._store_at, self._session, self._home = store_at, session, store_at(HOME)
        self.url, self.abilities = self._home.url, self._home.abilities
        self._answered: dict[str, Site] = {}
        self._silent: dict[Site, tuple[float, StoreUnavailable]] = {}

    def put(self, key: str, data: bytes, *, if_absent: bool = False) -> None:
        self._home.put(key, data, if_absent=if_absent)

    def put_file(self, key: str, path: Path) -> None:
        self._home.put_file(key, path)

    def read(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        """From the first copy that answers."""
        if known := self._answered.get(key):
            with suppress(StoreError):  # It may have moved since.
                return self._read_at(known, key, offset, length)
        pack, failures = bytes.fromhex(key.rpartition("/")[2]), []
        with self._session() as session:
            copies = sites.of_packs(session, [pack])[pack]
        for site in copies:
            try:
                data = self._read_at(site, key, offset, length)
            except StoreError as error:
                failures.append(error)
            else:
                self._answered[key] = site
                return data
        # A pack is lost only if every site says so.
        raise min(failures, key=lambda error: isinstance(error, MissingObject | ShortObject))

    def _read_at(self, site: Site, key: str, offset: int, length: int | None) -> bytes:
        """Finding a site silent takes seconds, which one request must not spend on each pack."""
        until, failure = self._silent.get(site, (0, None))
        if failure and time.monotonic() < until:
            raise failure
        try:
            return self._store_at(site).read(key, offset, length)
        except StoreUnavailable as error:
            self._silent[site] = time.monotonic() + _SILENT_SECONDS, error
            raise

    def list(self, prefix: str = "") -> Iterator[StoredObject]:
        """Of a pack's copies, the longest."""
        longest: dict[str, StoredObject] = {}
        for store in self._stores():
            for found in store.list(prefix):
                longest[found.key] = max(found, longest.get(found.key, found))
        return iter(longest.values())

    def delete(self, key: str) -> None:
        for store in self._stores():
            store.delete(key)

    def abort_uploads(self, older_than_ns: int) -> int:
        return self._home.abort_uploads(older_than_ns)

    def _stores(self) -> Iterator[Store]:
        with self._session() as session:
            return map(self._store_at, sites.every(session))
