"""A fork of a folder, and the walls within which a command sees it in the folder's place."""

import errno
import os
import secrets
from collections.abc import Sequence

from bvfs.control.places import VaultPath, real_path
from bvfs.control.session import open_session
from bvfs.model.errors import BvfsError
from bvfs.model.limits import SANDBOX_FORKS
from bvfs.model.progress import Progress
from bvfs.model.text import shown
from bvfs.sandbox import bubblewrap, walls
from bvfs.sandbox.fork import open_fork


class Sandbox:
    """Making one makes its fork, unless the name has one. What is refused leaves no fork."""

    def __init__(
        self,
        origin: VaultPath,
        name: str | None,
        allowed: Sequence[str],
        progress: Progress,
        *,
        network: bool,
    ) -> None:
        self._project, self._network = origin.outside(origin.path), network
        if origin.mount is None or not origin.mount.outer(SANDBOX_FORKS):
            cause = (
                f"{shown(self._project)} is in a bind mount, which does not show sandboxes' forks"
            )
            raise BvfsError(errno.ENOTSUP, cause, "Run the command in the vault's own mount")
        self._allowed = [real_path(path) for path in allowed]
        walls.check_allowed(self._project, self._allowed)
        bubblewrap.require_usable()
        fork_name = os.fsencode(f"run-{secrets.token_hex(4)}" if name is None else name)
        with open_session(origin.folder) as session:
            path = open_fork(session, origin.path, fork_name, progress)
        self.place = origin._replace(path=path)
        self.fork = origin.outside(path)

    def run(self, command: Sequence[str]) -> int:
        mounts = walls.arguments(self._project, self.fork, self._allowed)
        return bubblewrap.run(mounts, self._project, command, network=self._network)
