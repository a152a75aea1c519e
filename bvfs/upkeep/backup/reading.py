"""Filling a new catalog with the latest whole moment that a store holds."""

import errno
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

from bvfs.catalog.replication import apply_batch
from bvfs.catalog.rows import Database, Row
from bvfs.model.errors import BvfsError
from bvfs.model.progress import SILENT, Progress
from bvfs.model.text import shown
from bvfs.upkeep.backup.archive import OWNER, SETTINGS_KEY, Archive, BadObject, Head, RecordPlace

MEND = "While the vault's folder exists, `bvfs sync --checkpoint` mends this"

NewCatalog = Callable[[int], AbstractContextManager[Database]]
"""Gives an open transaction on an empty catalog of this schema, in place of any earlier one."""


class Fetched(NamedTuple):
    head: Head | None  # None if no checkpoint is whole.
    damage: list[str]  # What kept later moments from being used.
    places: list[RecordPlace]  # What the store held.


def fetch(archive: Archive, new_catalog: NewCatalog, progress: Progress = SILENT) -> Fetched:
    """It only reads, so it is safe beside the owner. Raises if no checkpoint is whole."""
    fetched = _steadily(archive, lambda places: _fetch(archive, places, new_catalog, progress))
    if fetched.head is None:
        cause = f"The store {shown(archive.store.url)} has no whole checkpoint of the catalog"
        raise BvfsError(errno.EIO, ". ".join([cause, *fetched.damage]), MEND)
    return fetched


def require_latest(fetched: Fetched) -> None:
    """Call this before taking over: the first checkpoint deletes all that could not be read."""
    if fetched.damage:
        cause = ". ".join([*fetched.damage, "Taking over would erase the work that came later"])
        next_step = "Put that object back, or give --despite-damage to go on from before it"
        raise BvfsError(errno.EIO, cause, next_step)


def backup_faults(archive: Archive, complete: RecordPlace) -> list[str]:
    """Read all that `fetch` might need, and name each object that is damaged or missing.

    A backup that is later than `complete` may be under way, and so still lack its spare.
    """
    archive.bypassed.clear()
    faults = _steadily(archive, partial(_examine, archive, complete)).damage
    faults += faults_of(archive.settings, partial(archive.verify_spare, SETTINGS_KEY))
    return list(dict.fromkeys([*faults, *archive.bypassed.values()]))


def faults_of(*reads: Callable[[], object]) -> list[str]:
    faults = []
    for read in reads:
        try:
            read()
        except BadObject as error:
            faults.append(error.cause)
    return faults


def _examine(archive: Archive, complete: RecordPlace, places: list[RecordPlace]) -> Fetched:
    head, damage, _ = _fetch(archive, places, lambda _: nullcontext(_Nowhere()), SILENT)
    if head is None:
        return Fetched(None, damage or ["There is no checkpoint"], places)
    newest = max(place for place in places if place.number != OWNER)
    last = newest.number if newest <= complete else newest.number - 1
    keys = [
        RecordPlace(newest.epoch, number).key for number in (OWNER, *range(head.base, last + 1))
    ]
    spares = (partial(archive.verify_spare, key) for key in keys)
    return Fetched(head, damage + faults_of(partial(archive.owner, newest.epoch), *spares), places)


class _Nowhere:
    def execute(self, statements: str, bindings: Sequence[Any] = (), /) -> list[Row]:
        return []

    def executemany(self, statements: str, rows: Iterable[Sequence[Any]], /) -> None:
        pass


def _steadily(archive: Archive, attempt: Callable[[list[RecordPlace]], Fetched]) -> Fetched:
    earlier = dict(archive.bypassed)
    while True:
        listing = archive.listing()
        fetched = attempt(listing.places)
        is_sound = not fetched.damage and archive.bypassed == earlier
        # The owner deletes old records after a checkpoint, which looks like damage from here.
        if is_sound or listing.keys <= archive.listing().keys:
            return fetched
        archive.bypassed = dict(earlier)


def _fetch(
    archive: Archive, places: list[RecordPlace], new_catalog: NewCatalog, progress: Progress
) -> Fetched:
    heads = [place for place in places if place.number != OWNER]
    damage: list[str] = []
    while heads:
        base = newest = heads[-1]
        try:
            base = RecordPlace(newest.epoch, archive.head(newest).base)
            last = max(place.number for place in places if place.epoch == base.epoch)
            head = archive.head(base)
            if (head.base, head.after) != (base.number, 0):
                base = newest
                raise BadObject(newest.key)
            with new_catalog(head.schema) as database:
                progress.expect(last - base.number + 1)
                _apply(archive, database, base, head)
                head = _extend(archive, database, base, head, last, damage, progress)
            return Fetched(head, list(dict.fromkeys(damage)), places)
        except BadObject as error:
            damage.append(error.cause)
            heads = [place for place in heads if place < min(base, newest)]
    return Fetched(None, damage, places)


def _extend(
    archive: Archive,
    database: Database,
    base: RecordPlace,
    head: Head,
    last: int,
    damage: list[str],
    progress: Progress,
) -> Head:
    """Apply segments, each wholly or not at all, up to the first that cannot be used."""
    for number in range(base.number + 1, last + 1):
        progress.advance(1)
        place = RecordPlace(base.epoch, number)
        database.execute("SAVEPOINT segment")
        try:
            segment = archive.head(place)
            if (segment.base, segment.after) != (base.number, head.seq):
                raise BadObject(place.key)
            _apply(archive, database, place, segment)
        except BadObject as error:
            database.execute("ROLLBACK TO segment")
            damage.append(error.cause)
            break
        database.execute("RELEASE segment")
        head = segment
    return head


def _apply(archive: Archive, database: Database, place: RecordPlace, head: Head) -> None:
    for key, batches in archive.parts(place, head):
        try:
            for batch in batches:
                apply_batch(database, batch)
        except (ValueError, TypeError, IndexError, OverflowError):
            raise BadObject(key) from None
