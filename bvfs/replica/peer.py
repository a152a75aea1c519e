"""The server as a replica knows it: how far the two are, and calls that leave the loop free."""

from functools import partial
from typing import cast

from bvfs.client.server_client import ServerClient
from bvfs.folder.settings import VaultSettings
from bvfs.protocol import replica_state, wire
from bvfs.protocol.replica_state import ReplicaState
from bvfs.protocol.wire import Call, Reply, Request
from bvfs.vault.ledger import Ledger
from bvfs.vault.upload.store_connection import StoreConnection


def hello_of(settings: VaultSettings, path: bytes = b"/", epoch: int = 0) -> wire.Hello:
    return wire.Hello(wire.FORMAT, bytes.fromhex(settings.device), settings.name, path, epoch)


class Peer:
    def __init__(
        self, client: ServerClient, settings: VaultSettings, ledger: Ledger, link: StoreConnection
    ) -> None:
        self.client, self._ledger, self.link = client, ledger, link
        self.device, self.device_name = bytes.fromhex(settings.device), settings.name
        self.state = replica_state.load(ledger.rows)
        self.clock_lag = 0  # How far this machine's clock was behind the server's at the greeting.

    def record(self, state: ReplicaState) -> None:
        self._ledger.run(replica_state.save, state)
        self.state = state

    async def call(self, call: Call[Request, Reply], request: Request) -> Reply:
        """A push or a pull goes with the key and the receipt, and its reply's receipt is kept."""
        if isinstance(request, wire.Push | wire.Pull):
            key = self.state.keys[-1] if self.state.keys else b""
            request = cast(Request, request._replace(key=key, receipt=self.state.receipt))
        reply = await self.call_as_is(call, request)
        if isinstance(reply, wire.Pushed | wire.Pulled) and reply.receipt:
            self.record(self.state._replace(receipt=reply.receipt))
        return reply

    async def call_as_is(self, call: Call[Request, Reply], request: Request) -> Reply:
        return await self.link.call(partial(self.client.call, call, request))
