"""The server as a replica knows it: how far the two are, and calls that leave the loop free."""

from functools import partial
from typing import NamedTuple, cast

from bvfs.catalog.replication import Batch, is_small
from bvfs.client.server_client import ServerClient
from bvfs.folder.settings import VaultSettings
from bvfs.namespace.edit_locks import EditLock
from bvfs.protocol import replica_state, wire
from bvfs.protocol.replica_state import ReplicaState
from bvfs.protocol.wire import Call, Reply, Request
from bvfs.vault.ledger import Ledger
from bvfs.vault.upload.store_connection import StoreConnection


def hello_of(settings: VaultSettings, path: bytes = b"/", epoch: int = 0) -> wire.Hello:
    return wire.Hello(wire.FORMAT, bytes.fromhex(settings.device), settings.name, path, epoch)


class _Standing(NamedTuple):
    """A page holds only while all this is as it was when the page was asked for."""

    after: int
    epoch: int
    key: bytes
    receipt: bytes
    pushes: int
    terms: wire.Terms | None


class HeardPage(NamedTuple):
    standing: _Standing
    page: wire.Pulled


class _SmallTables(NamedTuple):
    """The snapshots and forks of the last page. Every rebase needs them, changed or not."""

    name: bytes = b""
    batches: tuple[Batch, ...] = ()

    def fill(self, page: wire.Pulled) -> wire.Pulled:
        is_left_out = self.name and page.small == self.name
        return page._replace(batches=page.batches + self.batches) if is_left_out else page


class Peer:
    def __init__(
        self, client: ServerClient, settings: VaultSettings, ledger: Ledger, link: StoreConnection
    ) -> None:
        self.client, self._ledger, self.link = client, ledger, link
        self.device, self.device_name = bytes.fromhex(settings.device), settings.name
        self.state = replica_state.load(ledger.rows)
        ledger.locks = replica_state.locks_of(ledger.rows)
        self.clock_lag = 0  # How far this machine's clock was behind the server's at the greeting.
        self.heard: HeardPage | None = None  # The next pull takes it, and does not ask the server.
        self._small = _SmallTables()
        self._terms: wire.Terms | None = None

    def record(self, state: ReplicaState) -> None:
        self._ledger.run(replica_state.save, state)
        self.state = state

    def follow_locks(self, locks: tuple[EditLock, ...]) -> None:
        others = tuple(lock for lock in locks if lock.user != self.state.user)
        if others != self.state.locks:
            self.record(self.state._replace(locks=others))
            self._ledger.locks = replica_state.locks_of(self._ledger.rows)

    async def call(self, call: Call[Request, Reply], request: Request) -> Reply:
        """A push or a pull goes with the key and the receipt, and its reply's receipt is kept."""
        if isinstance(request, wire.Pull):
            return cast(Reply, await self._pull(request))
        if isinstance(request, wire.Push):
            return cast(Reply, await self._push(request))
        return await self.call_as_is(call, request)

    async def call_as_is(self, call: Call[Request, Reply], request: Request) -> Reply:
        return await self.link.call(partial(self.client.call, call, request))

    async def listen(self, pull: wire.Pull) -> HeardPage:
        """It changes nothing here, so it may run beside a round."""
        standing, small = self._standing(pull.after), self._small
        page = await self.call_as_is(wire.PULL, self._signed(pull, small))
        return HeardPage(standing, small.fill(page))

    async def _pull(self, pull: wire.Pull) -> wire.Pulled:
        heard, self.heard = self.heard, None
        if heard is None or heard.standing != self._standing(pull.after) or pull.resume:
            heard = await self.listen(pull)
        wire.require_known((page := heard.page).batches)
        self._small = _SmallTables(page.small, tuple(filter(is_small, page.batches)))
        self._terms = page.terms
        self._keep(page.receipt)
        return page

    async def _push(self, push: wire.Push) -> wire.Pushed:
        self.heard, small = None, self._small
        pull = push.pull and self._signed(push.pull, small)
        push = push._replace(key=self._key, receipt=self.state.receipt, pull=pull)
        pushed = await self.call_as_is(wire.PUSH, push)
        self._keep(pushed.receipt)
        if pull and pushed.page:
            standing = self._standing(pull.after)._replace(pushes=push.number)
            self.heard = HeardPage(standing, small.fill(pushed.page))
        return pushed

    @property
    def _key(self) -> bytes:
        return self.state.keys[-1] if self.state.keys else b""

    def _signed(self, pull: wire.Pull, small: _SmallTables) -> wire.Pull:
        return pull._replace(key=self._key, receipt=self.state.receipt, small=small.name)

    def _standing(self, after: int) -> _Standing:
        state = self.state
        return _Standing(after, state.epoch, self._key, state.receipt, state.pushes, self._terms)

    def _keep(self, receipt: bytes) -> None:
        if receipt:
            self.record(self.state._replace(receipt=receipt))
