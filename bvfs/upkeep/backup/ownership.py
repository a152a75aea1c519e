"""Whether a vault may write to its store, and what it must remember to know that."""

import errno
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from typing import Any, NamedTuple

from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.stores.protocol import ObjectExists, StoreRefused
from bvfs.upkeep.backup.archive import (
    OWNER,
    Archive,
    ArchiveListing,
    BadObject,
    Head,
    Owner,
    RecordPlace,
    StoreTaken,
)

_TOKENS = 64
CLONED = "its store has work that it lacks, so it was cloned or restored"


class LastBackup(NamedTuple):
    """The last backup that is known to be complete. It is kept beside the catalog."""

    epoch: int
    number: int = 0
    seq: int = 0
    erasures: int = 0
    schema: int = 0
    tokens: tuple[str, ...] = ()  # Of the latest tries. One that seemed to fail may have worked.
    displaced: str | None = None  # Why this vault may never write to this store again.
    format: int = 1  # Of its objects.
    time: int = 0  # When it ended, or 0 if that was not recorded.
    key_hash: str = ""  # Of the wrapped key that the last change of passphrase stored.


class Displaced(BvfsError):
    def __init__(self, why: str) -> None:
        next_step = (
            "Get the present vault into a new folder with `bvfs recover`, and copy over this one's "
            "unsent work; or give this one a store of its own with `bvfs migrate`"
        )
        super().__init__(errno.EROFS, f"This vault is read-only: {why}", next_step)


class Ownership:
    """`save` makes a standing durable. `confirm` is safe beside a backup in another thread."""

    def __init__(
        self,
        archive: Archive,
        settings: dict[str, Any],
        owner: Owner,
        standing: LastBackup,
        save: Callable[[LastBackup], None],
    ) -> None:
        self.archive, self.standing = archive, standing
        self._settings, self._owner, self._save = settings, owner, save
        self._lock = threading.RLock()  # A backup must not store settings that it read earlier.

    def confirm(self) -> tuple[ArchiveListing, Head | None]:
        """The store's records, and the newest head if it is this vault's and can be read.

        Raises Displaced, StoreTaken, or the store's own errors.
        """
        if self.standing.displaced:
            raise Displaced(self.standing.displaced)
        listing, head = self._newest()
        mine, places = self.standing, listing.places
        if head and head.token in mine.tokens:
            return listing, head
        self._require_same_vault(places)
        if places and places[-1].epoch > mine.epoch:
            raise self.displace(self._successor(places[-1].epoch))
        # An older head that is not among the tokens only means that the store went back in time.
        if places and places[-1] >= (mine.epoch, mine.number if head else mine.number + 1):
            raise self.displace(CLONED)
        return listing, None

    def _newest(self) -> tuple[ArchiveListing, Head | None]:
        listing = self.archive.listing()
        while (places := listing.places) and places[-1] > (self.standing.epoch, OWNER):
            if places[-1].epoch != self.standing.epoch:
                break
            try:
                return listing, self.archive.head(places[-1])
            except BadObject:
                listing = self.archive.listing()
                if listing.places == places:  # Otherwise a checkpoint has just replaced it.
                    break
        return listing, None

    def _require_same_vault(self, places: list[RecordPlace]) -> None:
        store = self.archive.store
        try:
            if self.archive.settings()["id"] != self._owner.vault:
                raise StoreTaken(store)
        except BadObject as error:
            if error.missing and self.standing.number and not places:
                why = "it no longer holds this vault"
                raise StoreRefused(
                    store.url, why, "Check its address, or plug its disk in"
                ) from None

    def _successor(self, epoch: int) -> str:
        url = moved_to(self.archive, epoch)
        return f"it was moved to {shown(url)}" if url else "another vault took over its store"

    def displace(self, why: str) -> Displaced:
        self.note(displaced=why)
        return Displaced(why)

    def note(self, **changes: Any) -> None:
        with self._lock:
            self.standing = self.standing._replace(**changes)
            self._save(self.standing)

    def new_token(self, newest: Head | None) -> str:
        """The token of the store's newest head stays, however many tries come to nothing."""
        token = os.urandom(8).hex()
        kept = [newest.token] if newest else []
        self.note(tokens=tuple(dict.fromkeys([*kept, *self.standing.tokens[-_TOKENS:], token])))
        return token

    def declare(self) -> None:
        """Write the settings and the owner, which also mends them. Call `confirm` first."""
        with self._lock:
            try:
                self.archive.put_settings(self._settings, if_absent=True)
            except ObjectExists:
                self._require_same_vault([])
                self.archive.put_settings(self._with_latest_key(), if_absent=False)
        self.archive.put_owner(self.standing.epoch, self._owner, if_absent=False)

    def _with_latest_key(self) -> dict[str, Any]:
        """Someone may have put back a `vault.json` from before a change of passphrase."""
        if self.standing.key_hash not in ("", _hash_of(self._settings.get("key"))):
            with suppress(BadObject):
                if _hash_of(key := self.archive.settings().get("key")) == self.standing.key_hash:
                    return self._settings | {"key": key}
        return self._settings

    def change_key(self, wrapped: str, keep: Callable[[], None]) -> None:
        """Store the key as it is newly wrapped, and then have the vault `keep` it.

        Until that returns, the next checkpoint takes the change back. Call `confirm` first.
        """
        with self._lock:
            changed = self._settings | {"key": wrapped}
            self.archive.put_settings(changed, if_absent=False)
            keep()
            self._settings = changed
            self.note(key_hash=_hash_of(wrapped))


def _hash_of(wrapped: object) -> str:
    return sha256(str(wrapped).encode()).hexdigest()


def take_epoch(archive: Archive, owner: Owner, epoch: int) -> None:
    """Displace the owners of all earlier epochs. Of two who try at once, one fails."""
    try:
        archive.put_owner(epoch, owner, if_absent=True)
    except ObjectExists:
        cause = f"Another vault has just taken over the store {shown(archive.store.url)}"
        raise BvfsError(errno.EBUSY, cause, "Decide which is to have it, and try again") from None


def moved_to(archive: Archive, epoch: int) -> str | None:
    with suppress(BadObject):
        return archive.owner(epoch).moved_to
    return None


def next_epoch(archive: Archive) -> int:
    return max((place.epoch for place in archive.places()), default=0) + 1
