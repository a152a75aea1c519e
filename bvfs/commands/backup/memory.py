"""What one backup leaves for the next, in the vault's folder. Without it, all is read again."""

import errno
import fcntl
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from hashlib import blake2b
from os import stat_result

from bvfs.commands.local_files import stamp
from bvfs.folder.layout import VaultFolder
from bvfs.model.disk import write_atomically
from bvfs.model.errors import BvfsError
from bvfs.model.records import Node
from bvfs.model.text import shown

log = logging.getLogger(__name__)
_PROOF_BYTES = 16


def proof(status: stat_result, node: Node) -> bytes:
    """It stands for "this node is a copy of this file", until either of them changes."""
    facts = b"%d %d %d %d %d %d %d " % (*stamp(status), node.version, node.ctime)
    return blake2b(facts + node.id, digest_size=_PROOF_BYTES).digest()


class SourceMemory:
    """For one path of the vault. A proof that is damaged or stale only matches nothing."""

    def __init__(self, folder: VaultFolder, target: bytes) -> None:
        self._folder, self._target = folder, target
        self._proofs = folder.sources / blake2b(target, digest_size=8).hexdigest()
        self._mounts = self._proofs.with_suffix(".mounts")

    @contextmanager
    def held(self) -> Iterator[None]:
        """Refuses a second run for this path. Runs for others take turns, since paths may nest."""
        self._folder.sources.mkdir(0o700, exist_ok=True)
        with (
            self._proofs.with_suffix(".lock").open("ab") as own,
            (self._folder.sources / "turn.lock").open("ab") as turn,
        ):
            try:
                fcntl.flock(own, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                cause = f"Another backup to {shown(self._target)} is running"
                raise BvfsError(errno.EBUSY, cause, "Wait for it to end") from None
            try:
                fcntl.flock(turn, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                log.warning("Waiting for another backup to this vault")
                fcntl.flock(turn, fcntl.LOCK_EX)
            yield

    def proofs(self) -> set[bytes]:
        with suppress(FileNotFoundError):
            data = self._proofs.read_bytes()
            return {data[at : at + _PROOF_BYTES] for at in range(0, len(data), _PROOF_BYTES)}
        return set()

    def count(self) -> int:
        return self._proofs.stat().st_size // _PROOF_BYTES if self._proofs.exists() else 0

    def add(self, proofs: Iterable[bytes]) -> None:
        with self._proofs.open("ab") as file:
            file.write(bytes(-file.tell() % _PROOF_BYTES) + b"".join(proofs))

    def replace(self, proofs: Iterable[bytes]) -> None:
        write_atomically(self._proofs, b"".join(proofs))

    def mounts(self) -> set[bytes]:
        with suppress(FileNotFoundError):
            return set(self._mounts.read_bytes().split(b"\0")[:-1])
        return set()

    def set_mounts(self, points: set[bytes]) -> None:
        if points != self.mounts():
            write_atomically(self._mounts, b"".join(point + b"\0" for point in points))
