"""Running the indexer while a mount is quiet, and searching for it. Both are other processes."""

import errno
import json
import logging
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import trio

from bvfs.catalog import counters
from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs.model.limits import GIB
from bvfs.model.text import shown
from bvfs.vault.folder import VaultFolder

log = logging.getLogger(__name__)
QUIET_SECONDS = 10
_WAIT_SECONDS = 2
_LOOK_SECONDS = 0.25
_BUSY_SHARE = 0.05  # Of a core. Reading through the mount shows in nothing else.
_SPARE_DISK = GIB
_MOST_MATCHES = 1000
_PYTHON = (sys.executable, "-P", "-m")


class Indexing:
    def __init__(self, folder: VaultFolder, rows: Rows) -> None:
        self._folder, self._rows = folder, rows
        self._serves_chunks = folder.settings().store is not None
        self._turn = trio.CancelScope()

    async def run(self) -> None:
        indexed, erasures = 1, 0  # A new vault has nothing to index.
        while True:
            with trio.CancelScope() as self._turn:
                await self._until_quiet()
                if self._rows.head() == indexed:
                    continue
                now = self._rows.head(), erasures
                try:
                    now = now[0], counters.value(self._rows, counters.ERASURES)
                    if not self._is_wanted(erased=now[1] != erasures):
                        continue
                    await self._index_until_busy()
                except Exception as error:  # It must not end the mount. A change brings a new try.
                    log.warning("Indexing failed: %s", error)
                await trio.lowlevel.checkpoint_if_cancelled()
                indexed, erasures = now

    def stop(self) -> None:
        """End the indexer, if it is running, and start the wait for quiet again."""
        self._turn.cancel()

    async def search(self, query: bytes, top: bytes) -> list[bytes]:
        """The paths of the best matches below a folder, relative to it."""
        options = ["--json", "--limit", str(_MOST_MATCHES), "--vault", str(self._folder.path)]
        command: list[str | bytes] = [*_PYTHON, "bvfs", "search", *options, "--", query, top]
        ended = await trio.run_process(
            command, capture_stdout=True, capture_stderr=True, check=False
        )
        if not ended.stdout:
            raise _failure(ended.stderr)
        return [os.fsencode(hit["path"]) for hit in json.loads(ended.stdout)]

    def _is_wanted(self, *, erased: bool) -> bool:
        if erased and self._folder.index.exists():
            return True
        has_room = shutil.disk_usage(self._folder.path).free > _SPARE_DISK
        return has_room and self._folder.settings().index_mode == "background"

    async def _index_until_busy(self) -> None:
        failure = None
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._stop_when_busy)
            try:
                await _run_idly([*_PYTHON, "bvfs.control.indexer", self._folder.path])
            except (BvfsError, OSError) as error:
                failure = error
            nursery.cancel_scope.cancel()
        if failure:
            raise failure

    async def _stop_when_busy(self) -> None:
        head, free = self._rows.head(), shutil.disk_usage(self._folder.path).free
        while True:
            is_busy = await self._is_busy_for(_LOOK_SECONDS)
            if self._serves_chunks:  # Then the indexer itself keeps this process at work.
                is_busy = self._rows.head() != head
            if is_busy or shutil.disk_usage(self._folder.path).free < min(_SPARE_DISK, free // 2):
                self.stop()

    async def _until_quiet(self) -> None:
        quiet = 0
        while quiet < QUIET_SECONDS:
            quiet = 0 if await self._is_busy_for(_WAIT_SECONDS) else quiet + _WAIT_SECONDS

    async def _is_busy_for(self, seconds: float) -> bool:
        before = time.process_time()
        await trio.sleep(seconds)
        return time.process_time() - before > _BUSY_SHARE * seconds


async def _run_idly(command: list[str | Path]) -> None:
    """Cancelling kills it. SQLite rolls back what it had not committed."""
    process = await trio.lowlevel.open_process(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    assert process.stderr
    try:
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, process.pid, 19)
            os.sched_setscheduler(process.pid, os.SCHED_IDLE, os.sched_param(0))  # The disk's too.
        complaint = b"".join([part async for part in process.stderr])
        if await process.wait():
            raise _failure(complaint)
    finally:
        process.kill()
        with trio.CancelScope(shield=True):
            await process.stderr.aclose()
            await process.wait()


def _failure(complaint: bytes) -> BvfsError:
    return BvfsError(errno.EIO, shown(complaint.strip().rstrip(b".")) or "Its process was killed")
