"""The vault's health: why it takes no changes, and which background work is failing.

Work that failed is repeated, so that `status` shows a fault only while it lasts.
"""

import errno
import logging
from collections.abc import Awaitable, Callable
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

import trio

from bvfs.catalog.sqlite.connection import explaining
from bvfs.model.errors import BvfsError, explained
from bvfs.vault.disk_space import Space
from bvfs.vault.tasks import owning_nursery

log = logging.getLogger(__name__)
SHORTEST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 10, 3600
_PAUSE_PER_SECOND_TRIED = 10  # Work that fails only after a long time must not fill the day.
RESTART_SECONDS, _RECOVERED_SECONDS = 1, 30


class Work(StrEnum):
    """What the vault does with nobody waiting for it. The values are for the log."""

    STORING_PACK = "Storing a pack"
    FINDING_PACK = "Finding a pack"
    BACKING_UP = "Backing up the catalog"
    OWNING_STORE = "Owning the store"
    SAVING = "Saving a file"
    SAVING_OPEN_FILES = "Saving open files"
    SYNCING_OPEN_FILES = "Syncing open files"
    SAVING_MAPPED_PAGES = "Saving mapped pages"
    READING_SPOOL = "Reading a spool"
    COMMITTING = "Committing"
    TIDYING = "Tidying"
    BOUNDING_CACHES = "Bounding the caches"
    HOLDING_ROOM = "Holding room on the disk"
    SHORTENING_LOG = "Shortening the catalog's log"
    TELLING_KERNEL = "Telling the kernel of changes"
    FOLLOWING_PINS = "Following pins"
    FETCHING_PINS = "Fetching pinned files"
    DAILY_UPKEEP = "Daily upkeep"
    KEEPING_BUDGET = "Keeping the budget"
    SCRUBBING = "Scrubbing"
    QUARANTINING = "Quarantining a chunk"
    INDEXING = "Indexing"
    SYNCING = "Syncing with the server"
    FETCHING_PAST = "Fetching the past"
    HANDING_BACK = "Handing a lease back"
    KEEPING_SETTINGS = "Keeping the tenant's settings"
    KEEPING_UNSYNCED = "Keeping the bytes of unsynced files"
    PIN_LOOP = "The loop that keeps pins"
    COMMIT_LOOP = "The commit loop"
    UPLOAD_LOOP = "The loop that stores packs"
    BACKUP_LOOP = "The loop that backs up"
    SYNC_LOOP = "The loop that syncs"
    LISTENING_LOOP = "The loop that listens to the server"
    ARRIVAL_LOOP = "The loop that fetches the past"
    LEASE_LOOP = "The loop that keeps leases"
    SHELL_LOOP = "The loop that looks at shells"
    EVENT_LOOP = "The loop that raises inotify events"
    MEMORY_LOOP = "The loop that bounds memory"
    BUDGET_LOOP = "The loop that keeps the budget"
    UPKEEP_LOOP = "The loop of daily upkeep"


class PackRepair(NamedTuple):
    """Work of which several can fail at once."""

    pack: bytes

    def __str__(self) -> str:
        return f"Repairing pack {self.pack.hex()}"


class Health:
    def __init__(self, catalog: Path, space: Space, wake: Callable[[], None]) -> None:
        self._catalog, self._space, self._wake = catalog, space, wake
        self.refusal: BvfsError | None = None  # Why this vault is read-only.
        self.stuck: BvfsError | None = None  # Why the last commit failed.
        self.broken: BvfsError | None = None  # A failed sync: no later one can be believed.
        self.faults: dict[Work | PackRepair, BvfsError] = {}  # The work that is failing.

    def raise_if_unfit(self, *, freeing: bool) -> None:
        error = self.refusal or self.broken or self.stuck
        if error and not (freeing and error is self.stuck and error.errno == errno.ENOSPC):
            raise BvfsError(error.errno, error.cause, error.next_step)

    async def sync_disk(self, sync: Callable[[], None]) -> None:
        """Sync in a thread. Linux may drop what it failed to write, and tells only once."""
        try:
            await trio.to_thread.run_sync(sync)
        except OSError as error:
            if error.errno not in (errno.EMFILE, errno.ENFILE):
                cause = f"The vault's disk failed to sync: {error.strerror}"
                self.broken = BvfsError(errno.EIO, cause, "Check the disk, then mount again")
            raise

    def last_error(self) -> BvfsError | None:
        return self.broken or self.stuck or next(reversed(self.faults.values()), None)

    def background(self, work: Work | PackRepair) -> "_Guard":
        """Guard work that nobody waits for. Its fault shows in `status` until it succeeds."""
        return _Guard(self, work)

    def note_failure(self, work: Work | PackRepair, failure: Exception) -> None:
        try:
            with explaining(self._catalog):
                raise failure
        except Exception as error:
            fault = as_fault(error)
            if str(fault) != str(self.faults.get(work)):
                log.error("%s failed: %s", work, fault, exc_info=fault is not error)
            self.faults[work] = fault
            if fault.errno == errno.ENOSPC:
                self._space.drop_ballast()
            self._wake()

    def clear(self, work: Work | PackRepair) -> None:
        self.faults.pop(work, None)


class _Guard:
    """A class, since each file's save passes one, and a generator takes several times as long."""

    __slots__ = ("_health", "_work")

    def __init__(self, health: Health, work: Work | PackRepair) -> None:
        self._health, self._work = health, work

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> bool:
        if error is None:
            self._health.clear(self._work)
        elif isinstance(error, Exception):
            self._health.note_failure(self._work, error)
            return True
        return False


def as_fault(error: Exception) -> BvfsError:
    if isinstance(error, BvfsError):
        return error
    if isinstance(error, OSError):
        return explained(error)
    return BvfsError(errno.EIO, f"Unexpected {error!r}", "See bvfs.log in the vault's folder")


async def insist(
    health: Health, work: Work | PackRepair, attempt: Callable[[], Awaitable[object]]
) -> None:
    """Return once an attempt has succeeded, or the vault may no longer be changed."""
    try:
        while not health.refusal:
            began = trio.current_time()
            with health.background(work):
                await attempt()
                return
            pause = _PAUSE_PER_SECOND_TRIED * (trio.current_time() - began)
            await trio.sleep(min(max(pause, SHORTEST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS))
    finally:
        health.clear(work)


async def keep_running(health: Health, work: Work, loop: Callable[[], Awaitable[object]]) -> None:
    """Run a loop that lasts as long as the vault. An error starts it again, and ends no mount."""
    while True:
        with health.background(work):
            async with owning_nursery() as nursery:
                if work in health.faults:
                    nursery.start_soon(_forgive, health, work)
                await loop()
                nursery.cancel_scope.cancel()
            return
        await trio.sleep(RESTART_SECONDS)


async def _forgive(health: Health, work: Work) -> None:
    await trio.sleep(_RECOVERED_SECONDS)
    health.clear(work)
