"""An open vault: its parts put together, and what every front end may ask of them."""

import errno
import os
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import trio

from bvfs.catalog.tables.clocks import own_time
from bvfs.folder import lost_work
from bvfs.folder.layout import VaultFolder
from bvfs.folder.verification import Soundness
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.units import format_time
from bvfs.namespace.plans.states import User
from bvfs.protocol.wire import Tidy
from bvfs.stores.protocol import StoredObject, StoreError
from bvfs.vault.command_ops import CommandOps
from bvfs.vault.file_status import PathStates, Presence, of_nodes, pending_paths
from bvfs.vault.gc_roots import Claim, GcRoots
from bvfs.vault.health import Work, as_fault, keep_running
from bvfs.vault.history_reader import HistoryReader
from bvfs.vault.kernel_cache import KernelCache
from bvfs.vault.ledger import Ledger
from bvfs.vault.maintenance.space_warning import SpaceWarning
from bvfs.vault.parts import Parts
from bvfs.vault.remote import Loops, Remote
from bvfs.vault.tree_ops import TreeOps
from bvfs.vault.write.commit_loop import CommitLoop
from bvfs.vault.write.files import Files
from bvfs.vault.write.ranges import Ranges
from bvfs.vault.write.saves import Saves
from bvfs.vault.write.sealing import Draft, Sealing
from bvfs.vault.write.spools import Spools
from bvfs.vault.write.sqlite_journals import SqliteJournals


class Unsent(BvfsError):
    def __init__(self, fault: BvfsError) -> None:
        next_step = "The work is safe in the vault. The next mount or `bvfs sync` tries to send it"
        super().__init__(fault.errno, fault.cause, next_step)


class Vault:
    """Front ends call its methods and those of its public parts. They assign to none of them."""

    def __init__(
        self,
        folder: VaultFolder,
        ledger: Ledger,
        remote: Remote,
        kernel: KernelCache,
        nursery: trio.Nursery,
        remote_durability: bool,
    ) -> None:
        self.folder, self._remote, self.kernel = folder, remote, kernel
        self.remote = remote  # For a front end that serves one kind in its own way.
        self.rows, self._health = ledger.rows, ledger.health
        self.reading, self.coding = remote.reading, remote.packs.coding
        self.is_elsewhere = remote.link.is_remote  # Whether the store is outside its folder.
        self.background = ledger.health.background
        self.collect, self.repair, self.configure = remote.collect, remote.repair, remote.configure
        self.quota, self.obstacle = remote.quota, remote.obstacle
        self.want_checkpoint, self.dropped_work = remote.want_checkpoint, remote.dropped_work
        self.may_withdraw_bytes = remote.may_withdraw_bytes
        reading, intake = remote.reading, remote.intake
        soundness = Soundness(folder, ledger.catalog)
        self._sealing = sealing = Sealing(ledger, intake, reading)
        spools = Spools(ledger, sealing, folder.spools, remote.before_edit)
        saves = Saves(ledger, spools, nursery, self.commit)
        commits = CommitLoop(
            ledger, spools, saves, intake, remote.uploader, remote.send_changes, remote_durability
        )
        self.files = Files(ledger, spools, saves, sealing, reading, commits, kernel, nursery)
        self.ranges = Ranges(ledger, spools, self.files, reading)
        self.tree = TreeOps(ledger, spools, saves)
        self.journals = SqliteJournals(ledger, spools, self.files)
        roots = GcRoots(ledger, spools, self.files, reading, remote.frees_chunks)
        self.commands = CommandOps(
            ledger, spools, saves, self.files, roots, soundness, kernel, remote.erase
        )
        self.saves = saves
        self.writers = saves.writers  # The files that are open for writing.
        self._parts = Parts(
            folder=folder,
            nursery=nursery,
            ledger=ledger,
            soundness=soundness,
            kernel=kernel,
            packs=remote.packs,
            reader=reading.reader,
            intake=intake,
            uploader=remote.uploader,
            spools=spools,
            saves=saves,
            commits=commits,
            roots=roots,
            commands=self.commands,
        )
        self.pace = self._parts.ledger.pace
        self.history = HistoryReader(self._parts, remote)
        remote.attach(self._parts)
        if remote.refusal:
            self.refuse(remote.refusal)
        self._described = folder.settings().for_status()
        self._filling = SpaceWarning(folder, remote.quota)
        self._appending = trio.Lock()  # Two commands must not both write at the same end.
        self.dismissed = trio.Event()  # `bvfs umount` has taken the mount away.
        self._finished = trio.Event()
        self._unfinished: BvfsError | None = None
        self._patience: float | None = None

    def start(self) -> None:
        if self._remote.pins:
            self.run_behind({Work.PIN_LOOP: self._remote.pins.run})
        self.run_behind({Work.COMMIT_LOOP: self._parts.commits.run})
        self.run_behind(self._remote.loops())

    async def begin_mount(self) -> None:
        """Raise if the remote refuses this vault. Otherwise start the daily upkeep."""
        await self._remote.require_usable()
        self.run_behind(self._remote.upkeep_loops())

    def run_behind(self, loops: Loops) -> None:
        for work, loop in loops.items():
            self._parts.nursery.start_soon(self.keep_running, work, loop)

    async def keep_running(self, work: Work, loop: Callable[[], Awaitable[object]]) -> None:
        await keep_running(self._health, work, loop)

    @property
    def top(self) -> NodeId:
        return self._remote.top

    @property
    def is_read_only(self) -> bool:
        return self._health.refusal is not None

    def refuse(self, why: BvfsError) -> None:
        """Take no more changes."""
        self._health.refusal = why

    async def commit(self) -> int:
        """Make every change so far durable in the vault. Returns a seq that has them all."""
        await self._parts.commits.commit()
        return self._parts.commits.durable_seq

    async def make_durable(self) -> None:
        await self._parts.commits.make_durable()

    async def settle(self, *, open_files: bool) -> int:
        """What a command calls first. Returns a committed seq with every closed file, or all."""
        await self.kernel.collect(pages=open_files)
        return await self._remote.settle(open_files=open_files)

    async def sync(self, timeout: float | None) -> int:
        """Return once all earlier work is durable in the remote, outlasting any outage."""
        await self.kernel.collect(pages=True)
        return await self._remote.sync(timeout)

    async def exchange(self) -> None:
        """Like `sync`, but it does not outlast an outage, and leaves parked work and pins alone."""
        await self.kernel.collect(pages=True)
        await self._remote.exchange()

    async def tidy(self, asked: Tidy) -> bool:
        return await self._remote.tidy(asked)

    def set_patience(self, seconds: float | None) -> None:
        """How long `finish` waits for the remote. With None, for as long as it answers."""
        self._patience = seconds

    async def finish(self) -> None:
        """Seal and store all, once. A front end calls this when it has no more requests."""
        try:
            if not self._finished.is_set():
                await self._remote.finish(self._patience)
        except Exception as error:
            self._unfinished = fault = as_fault(error)
            if isinstance(fault, StoreError) or fault.errno == errno.ETIMEDOUT:
                self._unfinished = Unsent(fault)
                raise self._unfinished from error
            raise
        finally:
            self._finished.set()

    async def outcome(self) -> None:
        """Wait for `finish`. Raises if the last work could not be stored."""
        await self._finished.wait()
        if self._unfinished:
            raise self._unfinished

    def drop_caches(self) -> None:
        self.reading.drop_caches()
        self.rows.trim(0)
        self._parts.ledger.catalog.drop_cache()

    def drop_manifests(self) -> None:
        self._parts.reader.manifests.drop_cache()

    def claim(self) -> AbstractContextManager[Claim]:
        return self._parts.roots.claim()

    def draft(self) -> Draft:
        return Draft(self._parts.ledger, self._parts.intake, self._sealing)

    def taken_bytes(self) -> int:
        """What new chunks take in their packs, from the vault's opening to its last commit."""
        return self._parts.intake.taken_bytes

    async def append(self, path: bytes, data: bytes, user: User, by: Activity) -> None:
        """All of the bytes become one version, durably, or none do."""
        async with self._appending:
            await self.commands.append(path, data, user, by)
        await self.commit()

    async def pin(self, path: bytes) -> list[bytes]:
        return await self._remote.pins.pin(path) if self._remote.pins else []

    async def unpin(self, path: bytes) -> list[bytes]:
        return await self._remote.pins.unpin(path) if self._remote.pins else []

    async def read_object(self, key: str, offset: int, length: int | None) -> bytes:
        return await self._remote.link.call(
            partial(self._parts.packs.store.read, key, offset, length)
        )

    async def list_objects(self, prefix: str) -> list[StoredObject]:
        return await self._remote.link.call(lambda: list(self._parts.packs.store.list(prefix)))

    def presence(self, nodes: Iterable[NodeId]) -> list[Presence]:
        return list(of_nodes(self._parts.reader, self._parts.packs, self.writers, nodes))

    def free_space(self) -> int:
        return self._parts.ledger.space.available()

    async def fresh_status(self) -> dict[str, Any]:
        await self._remote.link.refresh()
        await self._filling.refresh()
        return self.status()

    def status(self) -> dict[str, Any]:
        parts, fault = self._parts, self._remote.link.fault
        unsealed = sum(spool.extents.covered for spool in parts.spools.named())
        error = parts.soundness.damage or self._health.last_error() or fault
        error = error or lost_work.unsettled(self.folder)
        status = {
            "pid": os.getpid(),
            "online": fault is None,
            "pending_bytes": unsealed + parts.intake.pending_bytes + parts.uploader.pending_bytes,
            "pending_changes": self.rows.head() - self._remote.stored_seq,
            "read_only": self.is_read_only,
            "conflicts": 0,
            "last_error": str(error) if error else None,
            **self._described,
            "last_stored": self._last_stored(),
            "warnings": list(
                filter(None, (self.dropped_work(), self._remote.over_budget(), self._filling.text))
            ),
        }
        return self._remote.amend_status(status)

    def _last_stored(self) -> str | None:
        """When the store last took work, but no later than the oldest work that it lacks."""
        seq, taken = self._remote.stored_without_gap()
        if not seq:
            return None
        times = [taken or self.rows.change(seq).time, time.time_ns()]
        if seq < self.rows.head():  # A rebase gives a pending change a later time than its own.
            times.append(own_time(self.rows, seq + 1))
        offset = time.time_ns() - time.monotonic_ns()
        # A spool that a crash left is older than its `began`.
        times += (min(spool.began + offset, spool.time) for spool in self._parts.spools.named())
        return format_time(min(times), exact=True)

    def path_states(self) -> Iterator[PathStates]:
        """The paths that `status --list` names. A later state of a path replaces an earlier one."""
        unsealed = [spool.node for spool in self._parts.spools.named()]
        yield from pending_paths(self.rows, unsealed, self._remote.stored_seq)
        yield from self._remote.path_states()

    def close_files(self) -> None:
        self._remote.close()
        self.history.close()
        for spool in self._parts.spools.by_node.values():
            if spool.file:
                spool.file.close()
