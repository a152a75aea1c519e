"""What the tenant sets for all its devices: `scratch`, `retention`, the quota and locks.

The vault keeps a copy, so that they hold offline too. The copy is never sent to the server.
"""

import logging
from collections.abc import Awaitable, Callable

import trio

from bvfs.folder.layout import VaultFolder
from bvfs.model import shapes
from bvfs.model.errors import BvfsError
from bvfs.namespace.config import TreeConfig
from bvfs.protocol import wire
from bvfs.protocol.wire import Malformed
from bvfs.replica.peer import Peer
from bvfs.vault.health import Health, Work

log = logging.getLogger(__name__)


class TenantSettings:
    def __init__(self, folder: VaultFolder, peer: Peer, health: Health, lock: trio.Lock) -> None:
        self._folder, self._peer, self._health, self._lock = folder, peer, health, lock
        self.heard: wire.Terms | None = None
        self._copied: TreeConfig | None = None

    async def follow(self, terms: wire.Terms) -> None:
        """Call it within a round. If the copy cannot be written, the next round tries again."""
        peer, self.heard = self._peer, terms
        if terms.quota != peer.state.quota:
            peer.record(peer.state._replace(quota=terms.quota))
        peer.follow_locks(terms.locks)
        if terms.config != self._copied:
            with self._health.background(Work.KEEPING_SETTINGS):
                async with self._lock:
                    await trio.to_thread.run_sync(self._copy, terms.config)
                self._copied = terms.config

    def _copy(self, config: TreeConfig) -> None:
        for name, value in config._asdict().items():
            if (old := getattr(self._folder.settings(), name)) != value:
                log.info("The tenant's %s replaces this vault's, which was %r", name, old)
                self._folder.change_setting(name, value)

    async def configure(
        self, name: str, value: object, add: bool, catch_up: Callable[[], Awaitable[None]]
    ) -> None:
        """On return the server has it, and so has this vault."""
        try:
            fields = tuple(value if each == name else None for each in TreeConfig._fields)
            config = shapes.checked(TreeConfig, fields)
        except ValueError as error:
            raise Malformed(error) from None
        try:
            await catch_up()
        except BvfsError as error:
            cause = f"The setting '{name}' is kept by the server, and is unchanged. {error.cause}"
            raise BvfsError(error.errno, cause, error.next_step) from error
        await self._peer.call(wire.CONFIGURE, wire.Configure(name, config, add))
        await catch_up()
