"""What a command may ask of the process that holds a vault."""

import errno
import math
import os
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import trio

from bvfs.content import remnants
from bvfs.control.enclosures import Enclosures
from bvfs.model import activities
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ChunkId, NodeId, PackId
from bvfs.model.progress import Progress
from bvfs.namespace.plans.states import User
from bvfs.protocol.wire import Malformed, Tidy, read, read_operation
from bvfs.stores.protocol import MissingObject, ShortObject, is_key
from bvfs.vault.file_status import PathStates
from bvfs.vault.gc_roots import Claim
from bvfs.vault.upload.store_connection import Transfer
from bvfs.vault.vault import Vault

Fields = tuple[Any, ...]  # A record, as it comes out of the socket.

# A command that calls no others leaves nothing of its own to upload.
READING = frozenset(
    {
        "status",
        "begin",
        "enclose",
        "end_enclosure",
        "mount_point",
        "settle",
        "wait_for_rows",
        "writers",
        "pin",
        "unpin",
        "key",
        "chunk",
        "read_object",
        "list_objects",
        "presence",
        "taken_bytes",
        "compress_well",
        "stop_indexing",
        "resolve",
    }
)
# These wait for the store, perhaps for ever, so they end when their command does.
WAITING = frozenset(
    {"sync", "wait_for_rows", "outcome", "pin", "chunk", "resolve", "read_object", "list_objects"}
)
_REPORT_SECONDS = 0.3


class _Job(Progress):
    """Long work, which a command follows, and which ends with the command."""

    def __init__(
        self, nursery: trio.Nursery, work: Callable[[Progress], Awaitable[object]]
    ) -> None:
        self._done = 0
        self._work = Transfer(nursery, partial(work, self))

    def advance(self, done: int) -> None:
        self._done += done

    async def follow(self) -> tuple[int, object]:
        """After a moment: how much is done, and the result if there is one. Raises what it did."""
        with trio.move_on_after(_REPORT_SECONDS):
            await self._work.done.wait()
        if self._work.error:
            raise self._work.error
        return self._done, self._work.result if self._work.done.is_set() else None


class Service:
    """One for each connection. `Client` calls each public method through the socket."""

    def __init__(
        self,
        vault: Vault,
        mount_point: bytes | None,
        stop_indexing: Callable[[], None],
        enclosures: Enclosures,
        pid: int,
        uid: int,
        claim: Claim,
        jobs: trio.Nursery,
    ) -> None:
        self._vault, self._mount_point = vault, mount_point
        self._by = activities.begin(activities.author_of(uid), "bvfs")
        self._claim, self._jobs, self._user = claim, jobs, User(uid, os.getegid())
        self._stop_indexing, self._enclosures, self._pid = stop_indexing, enclosures, pid
        self._job: _Job | None = None
        self._path_states: Iterator[PathStates] | None = None

    async def status(self) -> dict[str, Any]:
        return await self._vault.fresh_status()

    async def mount_point(self) -> bytes | None:
        return self._mount_point

    async def path_states(self) -> Sequence[tuple[bytes, str]] | None:
        """The next batch, or None after the last. The mount is served between two calls."""
        self._path_states = self._path_states or self._vault.path_states()
        if (batch := next(self._path_states, None)) is None:
            self._path_states = None
            return None
        return list(batch.items())

    async def settle(self, open_files: bool) -> int:
        return await self._vault.settle(open_files=open_files)

    async def wait_for_rows(self, past: bool, timeout: float | None) -> None:
        with trio.move_on_after(math.inf if (left := _time_out(timeout)) is None else left):
            await self._vault.history.wait_for_rows(past=past)
        if self._vault.history.lacks_rows(past=past):
            cause = "This new replica's past has not arrived within the time-out"
            raise BvfsError(errno.ETIMEDOUT, cause, "Run the command again")

    async def sync(self, timeout: float | None) -> int:
        return await self._vault.sync(_time_out(timeout))

    async def exchange(self) -> None:
        await self._vault.exchange()

    async def store_refusal(self) -> str | None:
        """Why the vault may not write to its store."""
        refusal = self._vault.obstacle()
        return str(refusal) if refusal else None

    async def want_checkpoint(self) -> None:
        self._vault.want_checkpoint()

    async def take_dropped_work(self) -> str | None:
        """The caller tells the user, so `status` no longer does."""
        return self._vault.dropped_work(dismiss=True)

    async def set_patience(self, seconds: float | None) -> None:
        """How long the mount's end waits for the store. With None, for as long as it answers."""
        self._vault.set_patience(_time_out(seconds))

    async def hush(self) -> None:
        """Raise no events for a few seconds, since that keeps the mount busy."""
        if audience := self._vault.kernel.audience:
            await audience.hush()

    async def dismiss(self) -> bool:
        """End the mount, though the kernel has copies of it. True if that waits for writers."""
        self._vault.dismissed.set()
        return bool(self._vault.writers)

    async def outcome(self) -> None:
        """Wait for the mount to end. Raises if its last work could not be stored."""
        await self._vault.outcome()

    async def commit(self) -> int:
        seq = await self._vault.commit()
        await self._vault.kernel.until_announced()
        return seq

    async def configure(self, name: str, value: object) -> None:
        await self._vault.configure(name, value, add=False)

    async def add_patterns(self, name: str, patterns: tuple[str, ...]) -> None:
        await self._vault.configure(name, patterns, add=True)

    async def pin(self, path: bytes) -> Sequence[bytes]:
        return await self._vault.pin(path)

    async def unpin(self, path: bytes) -> Sequence[bytes]:
        return await self._vault.unpin(path)

    async def key(self) -> bytes | None:
        return self._vault.coding.key

    async def change_key(self, old: str, new: str) -> None:
        await self._vault.remote.change_key(old, new)

    async def chunk(self, chunk: ChunkId, latest: bool) -> tuple[bytes, bytes]:
        """Its bytes, and their ranges if they are a remnant."""
        reading = self._vault.reading
        data = await (reading.latest if latest else reading.chunk)(chunk)
        return bytes(data), remnants.kept_of(data)

    async def stop_indexing(self) -> None:
        self._stop_indexing()

    async def resolve(self, chunks: list[ChunkId]) -> Sequence[Fields]:
        """Where a replica's server has these."""
        return await self._vault.reading.resolve(chunks)

    async def read_object(self, key: str, offset: int, length: int | None) -> bytes | str:
        """The bytes, or the name of the error that says why the store lacks them."""
        if not is_key(key):
            raise Malformed("it names no key of a store")
        try:
            return await self._vault.read_object(key, offset, length)
        except (MissingObject, ShortObject) as error:
            return type(error).__name__

    async def list_objects(self, prefix: str) -> Sequence[Fields]:
        return await self._vault.list_objects(prefix)

    async def writers(self) -> Sequence[NodeId]:
        return list(self._vault.writers)

    async def begin(
        self, activity: int, program: str, name: str | None, undoes: int | None
    ) -> Fields:
        """Later changes of this connection belong to that activity, or to a `bvfs exec` above it.

        Returns the one that they belong to.
        """
        asked = activities.checked(Activity(activity, self._by.author, program, name, undoes))
        by = self._enclosures.note_command(self._pid) or asked
        self._by = by._replace(author=asked.author)
        return self._by

    async def enclose(self, activity: int, program: str, name: str | None) -> None:
        """All that the descendants of the calling process change belongs to that activity."""
        by = activities.checked(Activity(activity, self._by.author, program, name))
        self._enclosures.open(self._pid, by)

    async def end_enclosure(self) -> Sequence[int]:
        return self._enclosures.close(self._pid)

    async def apply(self, operations: list[bytes]) -> None:
        decoded = [read_operation(each) for each in operations]
        await self._vault.remote.before_command(decoded, self._pid)
        await self._vault.commands.apply(decoded, self._by)
        self._claim.release(decoded)

    async def append(self, path: bytes, data: bytes) -> None:
        await self._vault.append(path, data, self._user, self._by)
        await self._vault.kernel.until_announced()

    async def presence(self, nodes: list[NodeId]) -> Sequence[Fields]:
        return self._vault.presence(nodes)

    async def collect(self, grace: int, dry_run: bool) -> None:
        """Start collecting garbage. `follow` gives the tally."""

        async def work(progress: Progress) -> dict[str, Any]:
            return asdict(await self._vault.collect(grace, dry_run, progress))

        self._job = _Job(self._jobs, work)

    async def tidy(self, asked: bytes) -> bool:
        return await self._vault.tidy(read(Tidy, asked))

    async def follow(self) -> tuple[int, Any]:
        if self._job is None:
            raise Malformed("there is no job to follow")
        return await self._job.follow()

    async def repair(self, packs: list[PackId]) -> int:
        return await self._vault.repair(packs)

    async def store(
        self, pieces: list[tuple[int, bytes]], first: bool, size: int | None
    ) -> Fields | None:
        """Add to a file's bytes. Giving its size ends it; starting another drops it."""
        claim = self._claim
        if first or claim.draft is None:
            claim.draft = self._vault.draft()
        for offset, data in pieces:
            await claim.draft.write(offset, data)
        if size is None:
            return None
        content, claim.draft = await claim.draft.finish(size), None
        claim.contents[content] += 1
        return content

    async def store_many(self, files: list[bytes]) -> Sequence[Fields | None]:
        """Whole, small files."""
        return [await self.store([(0, data)], True, len(data)) for data in files]

    async def compress_well(self) -> None:
        """For as long as this connection lasts, a small store matters more than a quick write."""

        async def hold() -> None:
            with self._vault.coding.thorough():
                await trio.sleep_forever()

        self._jobs.start_soon(hold)

    async def taken_bytes(self) -> int:
        return self._vault.taken_bytes()


def _time_out(seconds: float | None) -> float | None:
    if seconds is not None and not seconds >= 0:  # NaN too, which passes click's ranges.
        raise BvfsError(errno.EINVAL, f"{seconds} is not a time-out", "Give a number of seconds")
    return seconds
