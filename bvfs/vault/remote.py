"""Where a vault's work goes once it is committed: a store of its own, or a server."""

import errno
import math
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Collection, Iterable
from functools import partial
from typing import Any

import trio

from bvfs.content.chunker import CHUNKERS
from bvfs.content.packs import Packs
from bvfs.folder.layout import VaultFolder
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT, NodeId, PackId
from bvfs.model.operations import Erasure, Operation
from bvfs.model.progress import Progress
from bvfs.namespace.config import added
from bvfs.protocol.wire import Tidy
from bvfs.stores.protocol import StoreUnavailable
from bvfs.upkeep.collector import GcReport
from bvfs.vault.file_status import PathStates
from bvfs.vault.health import Work
from bvfs.vault.ledger import Ledger
from bvfs.vault.parts import Parts
from bvfs.vault.read.chunk_reader import Reading
from bvfs.vault.read.pins import Pins
from bvfs.vault.upload.pack_uploader import PackUploader
from bvfs.vault.upload.store_connection import StoreConnection
from bvfs.vault.write.intake import Intake

Loops = dict[Work, Callable[[], Awaitable[object]]]


class Remote(ABC):
    """The constructor opens the way to the packs, on which `Vault` builds its other parts.

    A remote that is given a `refusal` still reads, but sends nothing, and its vault is read-only.
    """

    reading: Reading
    intake: Intake
    uploader: PackUploader
    pins: Pins | None  # None if the store is in the vault's folder.
    frees_chunks: bool  # Whether this process is the one that collects garbage.

    def __init__(
        self,
        folder: VaultFolder,
        ledger: Ledger,
        packs: Packs,
        nursery: trio.Nursery,
        refusal: BvfsError | None,
    ) -> None:
        self._folder, self._ledger, self._rows = folder, ledger, ledger.rows
        self.refusal = refusal
        self.packs, self.link = packs, StoreConnection(packs, nursery)
        self._chunker = CHUNKERS[folder.settings().chunking]
        self._configuring = trio.Lock()  # Two changes must not start from the same settings.
        self._open(nursery)

    @abstractmethod
    def _open(self, nursery: trio.Nursery) -> None:
        """Make `reading`, `intake`, `uploader` and `pins`."""

    def attach(self, parts: Parts) -> None:
        """`Vault` calls this once, before any other method."""
        self._parts, self._commits = parts, parts.commits

    def loops(self) -> Loops:
        return {} if self.refusal else self._sending_loops()

    @abstractmethod
    def _sending_loops(self) -> Loops: ...

    @abstractmethod
    def upkeep_loops(self) -> Loops:
        """Only a mount runs these."""

    @abstractmethod
    async def require_usable(self) -> None:
        """Raise if the remote refuses this vault. One that is offline or slow passes."""

    @abstractmethod
    async def send_changes(self) -> None:
        """Return once the remote has every change so far. Raises if it is offline."""

    @abstractmethod
    async def erase(self, operation: Erasure, by: Activity) -> None: ...

    def _is_in_use(self, node: NodeId) -> bool:
        """A deleted node answers for as long as a program has it open, or stands in it."""
        parts, found = self._parts, self._ledger.rows.find_node(node)
        is_open = node in parts.spools.open_files.by_node
        return is_open or bool(found and parts.kernel.holds(found.inode))

    async def tidy(self, asked: Tidy) -> bool:
        """Have a server forget, and follow it. Returns whether there was anything."""
        raise BvfsError(errno.EINVAL, "This vault has no server")

    @abstractmethod
    async def collect(self, grace: int, dry_run: bool, progress: Progress) -> GcReport: ...

    @abstractmethod
    async def repair(self, packs: Collection[PackId]) -> int: ...

    @property
    @abstractmethod
    def stored_seq(self) -> int: ...

    @abstractmethod
    def stored_without_gap(self) -> tuple[int, int]:
        """The seq up to which the remote has every change, and when it last took one, or 0."""

    @property
    def top(self) -> NodeId:
        """The folder that a mount shows."""
        return ROOT

    def quota(self) -> tuple[int, int] | None:
        """Its size, and its use once the work that waits here is sent. Only a tenant has one."""
        return None

    def dropped_work(self, *, dismiss: bool = False) -> str | None:
        """A warning of changes that a server could not take. It lasts until it is dismissed."""
        return None

    @abstractmethod
    def over_budget(self) -> str | None:
        """Why the budget is not met."""

    def may_withdraw_bytes(self) -> bool:
        """Whether another file's bytes can go out of reach before a copy of it has been sent."""
        return False

    def obstacle(self) -> BvfsError | None:
        """Why the vault may not write to its store."""
        return None

    async def before_command(self, operations: list[Operation], process: int) -> None:  # noqa: B027
        """Raise if another device is using a group that these change."""

    def amend_status(self, status: dict[str, Any]) -> dict[str, Any]:
        return status

    def path_states(self) -> Iterable[PathStates]:
        return ()

    @abstractmethod
    def before_edit(self, node: NodeId, by: Activity) -> None:
        """A file is about to get a spool."""

    @abstractmethod
    def want_checkpoint(self) -> None:
        """Have the next backup of the catalog be a whole one."""

    def lacks_rows(self, *, past: bool) -> bool:
        """Only a new replica does."""
        return False

    async def wait_for_rows(self, *, past: bool) -> None:  # noqa: B027
        """Return once the catalog has the whole present, and with `past` the past, or raise."""

    def close(self) -> None:
        self.intake.close()

    async def settle(self, *, open_files: bool) -> int:
        return await self._commits.settle(open_files=open_files)

    async def exchange(self) -> None:
        await self._commits.settle(open_files=True)

    async def sync(self, timeout: float | None, *, last: bool = False) -> int:
        """Return once all earlier work is durable in the remote, outlasting any outage."""
        deadline = trio.current_time() + (math.inf if timeout is None else timeout)
        await self._keep_pinned()
        while True:
            try:
                return await self._commits.sync(max(deadline - trio.current_time(), 0))
            except StoreUnavailable as error:
                await self.link.outlast(error, deadline)

    async def finish(self, patience: float | None) -> None:
        if not self.refusal:
            await self._commits.finish(partial(self._last_sync, patience))

    async def _last_sync(self, patience: float | None) -> int:
        """With no `patience`, it waits for as long as the remote answers."""
        if patience is not None:
            return await self.sync(patience, last=True)
        await self._keep_pinned()
        return await self._commits.sync()

    async def _keep_pinned(self) -> None:
        if self.pins:
            await self._commits.settle(open_files=True)
            await self.pins.keep_new()

    async def change_key(self, old: str, new: str) -> None:
        """Both are the vault's key, wrapped."""
        raise BvfsError(errno.EINVAL, "A replica has no passphrase")

    async def configure(self, name: str, value: Any, add: bool) -> None:
        """With `add`, the value is patterns that join those of the setting."""
        async with self._configuring:
            if add:
                value = added(name, getattr(self._folder.settings(), name), value)
            await trio.to_thread.run_sync(self._folder.change_setting, name, value)
