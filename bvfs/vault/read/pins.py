"""Keeping the present content of pinned trees on this machine, as they change."""

import errno
import math
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import trio

from bvfs.catalog.rows import Rows
from bvfs.content import remnants
from bvfs.content.coding import Bytes
from bvfs.content.manifest import Run
from bvfs.content.remote_packs import NotHeld
from bvfs.model.containment import is_within
from bvfs.model.disk import write_atomically
from bvfs.model.errors import BvfsError, Damaged
from bvfs.model.ids import ChunkId, NodeId
from bvfs.model.limits import KIB, MIB
from bvfs.model.operations import Link, Make, Rename, Save, decode
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.model.records import Location
from bvfs.model.shapes import checked
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.vault.health import Work
from bvfs.vault.ledger import Ledger
from bvfs.vault.read.chunk_reader import Load
from bvfs.vault.read.remote_reader import RemoteReading

_TICK_SECONDS, _RETRY_SECONDS, _SWEEP_SECONDS = 1, 10, 600
_BATCH_BYTES = 4 * MIB
_FILE_BYTES = 4 * KIB
_STEPS_PER_TURN = 64
_LOCATED_AT_ONCE = 500
_NEVER = sys.maxsize


class Pin(NamedTuple):
    name: bytes  # The path that was pinned.
    path: bytes  # Where its node has gone, while nothing else has that name.
    node: NodeId

    def followed(self, rows: Rows) -> "Pin":
        """The name comes first, because a save may rename the old file away."""
        for path in self.name, paths.path_of(rows, self.node), self.path:
            if path and (node := paths.find(rows, path)):
                return Pin(self.name, path, node.id)
        return self

    def is_within(self, folder: bytes) -> bool:
        return any(is_within(path, folder) for path in (self.name, self.path))


def load_pins(file: Path) -> list[Pin]:
    """What is pinned is the machine's own choice, so it is not in the store."""
    try:
        return checked(list[Pin], from_bytes(file.read_bytes()))
    except FileNotFoundError:
        return []
    except (ValueError, TypeError) as error:
        cause = f"The list of pins in {shown(str(file))} is damaged"
        raise BvfsError(errno.EINVAL, cause, "Delete that file, and pin again") from error


def save_pins(file: Path, pins: list[Pin]) -> None:
    write_atomically(file, to_bytes(pins))


class Pins:
    """New content is found in the journal. Only a sweep, now and then, walks the whole trees."""

    def __init__(self, ledger: Ledger, reading: RemoteReading, file: Path) -> None:
        self._ledger, self._rows, self._file = ledger, ledger.rows, file
        self._reading, self._kept = reading, reading.packs.pinned
        self._pins = load_pins(file)
        self._outgrown: set[ChunkId] = set()  # Kept remnants, of which a file needs more.
        self._missing: dict[ChunkId, None] = {}
        self._seen = 0  # The journal is read up to here.
        self._sweep_at = -math.inf
        self._rebased_at = _NEVER  # The lowest seq that a rebase kept, since that was read.
        self._lock = trio.Lock()  # Over all of the above, and the kept files.
        self._added = trio.Event()

    async def run(self) -> None:
        retry_at = -math.inf
        while True:
            while not self._pins:
                await self._added.wait()
                self._added = trio.Event()
            await trio.sleep(_TICK_SECONDS)
            await self.keep_new()
            if trio.current_time() > retry_at:
                with self._ledger.health.background(Work.FETCHING_PINS):
                    await self._fetch_missing()
                if Work.FETCHING_PINS in self._ledger.health.faults:
                    retry_at = trio.current_time() + _RETRY_SECONDS

    async def pin(self, path: bytes) -> list[bytes]:
        """Returns all pins, once their content is here. If that is cut short, `run` goes on."""
        async with self._lock:
            node = paths.require(self._rows, path)
            others = [pin for pin in self._pins if pin.path != path]
            await self._choose([*others, Pin(path, path, node.id)])
            self._seen, self._sweep_at = 0, -math.inf
            self._added.set()
            await self._sweep()
        await self._fetch_missing()
        return [pin.path for pin in self._pins]

    async def unpin(self, path: bytes) -> list[bytes]:
        async with self._lock:
            await self._follow()
            rest = [pin for pin in self._pins if not pin.is_within(path)]
            for pin in rest:
                if len(rest) == len(self._pins) and is_within(path, pin.path):
                    cause = f"{shown(path)} is kept by the pin on {shown(pin.path)}"
                    raise BvfsError(errno.EINVAL, cause, "Unpin that, and pin what should stay")
            await self._choose(rest)
            await self._sweep()
        for work in Work.FOLLOWING_PINS, Work.FETCHING_PINS:
            self._ledger.health.clear(work)
        return [pin.path for pin in rest]

    def rewind(self, seq: int) -> None:
        """A rebase has put other changes after this seq."""
        self._rebased_at = min(self._rebased_at, seq)

    async def keep_new(self) -> None:
        """Keep what was just written, before it is uploaded and evicted. Uses no network."""
        if self._pins:
            with self._ledger.health.background(Work.FOLLOWING_PINS):
                await self._keep_held()

    async def catch_up(self) -> None:
        """Fetch what has arrived under a pin. Faults go to `status`."""
        await self.keep_new()
        if self._missing:
            with self._ledger.health.background(Work.FETCHING_PINS):
                await self._fetch_missing()

    async def drop_freed(self) -> None:
        """Keep no byte that a server has freed. Unsent chunks come back from the outbox."""
        if not self._pins:
            return
        async with self._lock:
            wanted = await self._chunks_under(pin.node for pin in self._pins)
            copies = defaultdict[ChunkId, list[Location]](list)
            for copy in await self._reading.resolve(list(wanted)):
                copies[copy.chunk].append(copy)
            await trio.to_thread.run_sync(self._kept.follow, copies.__getitem__)
            await self._sweep()
        await self.catch_up()

    async def _keep_held(self) -> None:
        async with self._lock:
            self._seen, self._rebased_at = min(self._seen, self._rebased_at), _NEVER
            if (head := self._rows.head()) == self._seen:
                return
            if trio.current_time() > self._sweep_at:
                new = await self._sweep()
            else:
                new = await self._follow()
                new += await self._want(await self._chunks_under(self._arrivals(head)))
                self._seen = head
        await self._keep(new, self._held_whole)

    async def _held_whole(self, chunk: ChunkId) -> Bytes:
        """Only the store can tell whether a remnant is all that there is."""
        if remnants.kept_of(data := await self._reading.held(chunk)):
            raise NotHeld
        return data

    async def _fetch_missing(self) -> None:
        try:
            await self._keep(list(self._missing), self._reading.latest, locate=True)
        except Damaged:
            if all(map(self._reading.reader.locate, self._missing)):
                raise
            async with self._lock:  # A chunk that is nowhere may be of a file that was erased.
                await self._sweep()
            await self._keep(list(self._missing), self._reading.latest, locate=True)

    async def _follow(self) -> list[ChunkId]:
        """Move the pins after their names. Returns the chunks that this makes wanted."""
        followed = [pin.followed(self._rows) for pin in self._pins]
        if followed == self._pins:
            return []
        tops = {pin.node for pin in followed} - {pin.node for pin in self._pins}
        new = await self._want(await self._chunks_under(tops))
        await self._choose(followed)
        return new

    async def _choose(self, pins: list[Pin]) -> None:
        await trio.to_thread.run_sync(save_pins, self._file, pins)
        self._pins = pins

    async def _sweep(self) -> list[ChunkId]:
        head = self._rows.head()
        await self._follow()
        wanted = await self._chunks_under(pin.node for pin in self._pins)
        await trio.to_thread.run_sync(self._kept.keep_only, wanted)
        new = await self._lacking(wanted)
        self._missing = dict.fromkeys(new)
        self._seen, self._sweep_at = head, trio.current_time() + _SWEEP_SECONDS
        return new

    def _arrivals(self, head: int) -> Iterator[NodeId | None]:
        """For each change, the node that it may have brought under a pin, or None."""
        tops, after = {pin.node for pin in self._pins}, self._seen
        while after < head and (changes := self._rows.changes(after)):
            for change in changes:
                arrives = isinstance(decode(change.operation), Make | Save | Rename | Link) and any(
                    not tops.isdisjoint((entry.node, *paths.ancestry(self._rows, entry.parent)))
                    for entry in self._rows.entries_of(change.node)
                )
                yield change.node if arrives else None
            after = changes[-1].seq

    async def _chunks_under(self, tops: Iterable[NodeId | None]) -> dict[ChunkId, None]:
        found: dict[ChunkId, None] = {}
        left: dict[ChunkId, bytes] | None = None
        for step, run in enumerate(self._walk(tops)):
            if run and run.chunk:
                found[run.chunk] = None
                if left is None:
                    left = await trio.to_thread.run_sync(self._kept.remnant_ranges)
                if not remnants.covers(left.get(run.chunk, remnants.WHOLE), *run[1:]):
                    self._outgrown.add(run.chunk)
            if step % _STEPS_PER_TURN == 0:
                await trio.lowlevel.checkpoint()
        return found

    def _walk(self, tops: Iterable[NodeId | None]) -> Iterator[Run | None]:
        """Runs, and None for each step that found none, so that the caller can pause."""
        for top in tops:
            yield None
            if top and (node := self._rows.find_node(top)) and node.links:
                for _, below in paths.walk(self._rows, node):
                    yield None
                    if below.is_file:
                        yield from self._reading.reader.runs(self._rows.content(below))

    async def _lacking(self, chunks: dict[ChunkId, None]) -> list[ChunkId]:
        outgrown, self._outgrown = self._outgrown, set()
        return [*await trio.to_thread.run_sync(self._kept.lacking, chunks), *outgrown]

    async def _want(self, chunks: dict[ChunkId, None]) -> list[ChunkId]:
        new = await self._lacking(chunks)
        self._missing.update(dict.fromkeys(new))
        return new

    async def _keep(self, chunks: list[ChunkId], load: Load, *, locate: bool = False) -> None:
        """A damaged chunk does not hold up the others."""
        batch: dict[ChunkId, bytes] = {}
        size, damage = 0, None
        for count, chunk in enumerate(chunks, 1):
            await trio.lowlevel.checkpoint()
            if locate and count % _LOCATED_AT_ONCE == 1:
                await self._reading.locate(chunks[count - 1 : count - 1 + _LOCATED_AT_ONCE])
            if chunk in self._missing:
                try:
                    with suppress(NotHeld):
                        batch[chunk] = remnants.owned(await load(chunk))
                        size += len(batch[chunk]) + _FILE_BYTES
                except Damaged as error:
                    damage = error
            if batch and (size >= _BATCH_BYTES or count == len(chunks)):
                await self._add(batch, size)
                batch, size = {}, 0
        if damage:
            raise damage

    async def _add(self, batch: dict[ChunkId, bytes], size: int) -> None:
        async with self._lock:
            self._ledger.space.claim(size)
            wanted = {chunk: data for chunk, data in batch.items() if chunk in self._missing}
            await trio.to_thread.run_sync(self._kept.add, wanted)
            for chunk in wanted:
                self._missing.pop(chunk, None)
