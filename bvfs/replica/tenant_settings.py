"""What the tenant sets for all its devices: `scratch`, `retention` and the quota.

The vault keeps a copy, so that they hold offline too. The copy is never sent to the server.
"""

import logging
from typing import TYPE_CHECKING

import trio

from bvfs.model import shapes
from bvfs.model.errors import BvfsError
from bvfs.namespace.config import TreeConfig
from bvfs.protocol import wire
from bvfs.protocol.messages import Malformed
from bvfs.vault.health import Work

if TYPE_CHECKING:
    from bvfs.replica.replica import Replica

log = logging.getLogger(__name__)


class TenantTerms:
    def __init__(self, vault: "Replica") -> None:
        self._vault = vault
        self.heard: wire.Terms | None = None
        self._copied: TreeConfig | None = None

    async def follow(self, terms: wire.Terms) -> None:
        """Call it within a round. If the copy cannot be written, the next round tries again."""
        vault, self.heard = self._vault, terms
        if terms.quota != vault.peer.state.quota:
            vault.peer.record(vault.peer.state._replace(quota=terms.quota))
        if terms.config != self._copied:
            with vault.health.background(Work.KEEPING_SETTINGS):
                async with vault.configuring:
                    await trio.to_thread.run_sync(self._copy, terms.config)
                self._copied = terms.config

    def _copy(self, config: TreeConfig) -> None:
        folder = self._vault.folder
        for name, value in config._asdict().items():
            if (old := getattr(folder.settings(), name)) != value:
                log.info("The tenant's %s replaces this vault's, which was %r", name, old)
                folder.change_setting(name, value)

    async def configure(self, name: str, value: object, add: bool) -> None:
        """On return the server has it, and so has this vault."""
        vault = self._vault
        try:
            fields = tuple(value if each == name else None for each in TreeConfig._fields)
            config = shapes.checked(TreeConfig, fields)
        except ValueError as error:
            raise Malformed(error) from None
        try:
            await vault.rounds.catch_up()
        except BvfsError as error:
            cause = f"The setting '{name}' is kept by the server, and is unchanged. {error.cause}"
            raise BvfsError(error.errno, cause, error.next_step) from error
        await vault.peer.call(wire.CONFIGURE, wire.Configure(name, config, add))
        await vault.rounds.catch_up()
