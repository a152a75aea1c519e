"""Running the indexer while a mount is quiet, and searching for it. Both are other processes."""

import errno
import logging
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import trio

from bvfs.catalog.tables import counters
from bvfs.content.reader import Reader
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.limits import GIB
from bvfs.model.text import shown
from bvfs.protocol.replica_state import final_seq, is_incomplete
from bvfs.search import index
from bvfs.search.file_tree import FileTree
from bvfs.vault.cpu_load import CpuLoad

log = logging.getLogger(__name__)
QUIET_SECONDS = 10
_WAIT_SECONDS = 2
_LOOK_SECONDS, _LOOKS = 0.05, 5  # While the indexer runs, work is summed over so many looks.
_BUSY_SHARE = 0.05  # Of a core. Reading through the mount shows in nothing else.
_SPARE_DISK = GIB
_INDEXER = (sys.executable, "-P", "-m", "bvfs.commands.indexer")


class Indexing:
    def __init__(self, folder: VaultFolder, reader: Reader) -> None:
        self._folder, self._reader = folder, reader
        self._turn = trio.CancelScope()
        self._tried: object = None  # What was asked for when last there was no use in more.

    async def run(self) -> None:
        while True:
            with trio.CancelScope() as self._turn:
                await self._until_quiet()
                try:
                    await self._index_if_behind()
                except Exception as error:  # It must not end the mount.
                    log.warning("Indexing failed: %s", error)

    async def _index_if_behind(self) -> None:
        """After a failure, only a change brings a new try."""
        rows, settings = self._reader.rows, self._folder.settings()
        if is_incomplete(rows):  # The indexer would hurry the past along.
            return
        mark = FileTree(rows, self._reader, settings.scratch, final_seq).mark(rows.head())
        erasures = counters.value(rows, counters.ERASURES)
        is_wanted = (
            settings.index_mode == "background"
            and rows.head() > 1  # A new vault has nothing to index.
            and shutil.disk_usage(self._folder.path).free > _SPARE_DISK
        )
        if (asked := (mark, erasures, is_wanted)) == self._tried:
            return
        found = await trio.to_thread.run_sync(index.standing, self._folder.index)
        has_traces = found is not None and found.erasures != erasures
        if has_traces or (is_wanted and (found is None or found.finished != mark)):
            try:
                await self._index_until_busy()
            except Exception:
                self._tried = asked
                raise
        else:
            self._tried = asked

    def stop(self) -> None:
        """End the indexer, if it is running, and start the wait for quiet again."""
        self._turn.cancel()

    async def search(self, query: bytes, top: bytes) -> list[bytes]:
        """The paths of the best matches below a folder, relative to it."""
        command: list[str | bytes | Path] = [*_INDEXER, self._folder.path, query, top]
        ended = await trio.run_process(
            command, capture_stdout=True, capture_stderr=True, check=False
        )
        if ended.returncode:
            raise _failure(ended.stderr)
        return ended.stdout.split(b"\0")[:-1]

    async def _index_until_busy(self) -> None:
        failure = None
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._stop_when_busy)
            try:
                await _run_idly([*_INDEXER, self._folder.path])
            except (BvfsError, OSError) as error:
                failure = error
            nursery.cancel_scope.cancel()
        if failure:
            raise failure

    async def _stop_when_busy(self) -> None:
        least_free = min(_SPARE_DISK, shutil.disk_usage(self._folder.path).free // 2)
        effort = CpuLoad(_BUSY_SHARE, _LOOK_SECONDS, _LOOKS)
        while True:
            if await effort.is_busy() or shutil.disk_usage(self._folder.path).free < least_free:
                self.stop()

    async def _until_quiet(self) -> None:
        effort, quiet = CpuLoad(_BUSY_SHARE, _WAIT_SECONDS), 0
        while quiet < QUIET_SECONDS:
            quiet = 0 if await effort.is_busy() else quiet + _WAIT_SECONDS


async def _run_idly(command: list[str | Path]) -> None:
    """Cancelling kills it, and its parser. SQLite rolls back what it had not committed."""
    quiet = subprocess.DEVNULL
    process = await trio.lowlevel.open_process(
        command, stdin=quiet, stdout=quiet, stderr=subprocess.PIPE, start_new_session=True
    )
    assert process.stderr
    try:
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, process.pid, 19)
            os.sched_setscheduler(process.pid, os.SCHED_IDLE, os.sched_param(0))  # The disk's too.
        with suppress(OSError):  # Where sessions share the cores equally, those count only in one.
            Path(f"/proc/{process.pid}/autogroup").write_text("19")
        complaint = b"".join([part async for part in process.stderr])
        if await process.wait():
            raise _failure(complaint)
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        with trio.CancelScope(shield=True):
            await process.stderr.aclose()
            await process.wait()


def _failure(complaint: bytes) -> BvfsError:
    return BvfsError(errno.EIO, shown(complaint.strip().rstrip(b".")) or "Its process was killed")
