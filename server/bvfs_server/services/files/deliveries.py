"""Files that a user sends together, into one folder or over one file, in any number of requests."""

import errno
from contextlib import suppress
from dataclasses import dataclass
from uuid import UUID

from bvfs.catalog.tables import activities
from bvfs.model.activities import ID_BITS
from bvfs.model.errors import PlainError, Refused
from bvfs.model.ids import ROOT
from bvfs.model.records import Node
from bvfs_server.errors import NotFound
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files import browsing, edits, uploads
from bvfs_server.services.files.edits import ANYTHING, Expect, IncomingFile
from bvfs_server.services.files.uploads import Upload
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right, locate


def in_batch(server: Server, caller: Caller, batch: str) -> Caller:
    """All of a user's requests that name one batch are one activity, which one undo takes back."""
    assert caller.activity
    number = int.from_bytes(server.sign(f"batch\n{caller.account} {batch}".encode())) % 2**ID_BITS
    return caller._replace(activity=caller.activity._replace(id=number))


@dataclass(frozen=True)
class Delivery:
    server: Server
    caller: Caller
    # A folder is held by its id, so files follow it when it is renamed, and never make it again.
    # A file is held by its path, since an editor's save puts a new node there.
    target: Ref

    @property
    def _is_over_a_file(self) -> bool:
        return self.target.node == ROOT and bool(self.target.path)

    @classmethod
    def to(cls, server: Server, caller: Caller, ref: Ref) -> "Delivery":
        with server.pool.reading(caller.tenant) as rows:
            try:
                place = locate(rows, caller, Right.EDIT, ref)
            except NotFound:
                raise PlainError(errno.ENOENT, "The folder has been deleted meanwhile") from None
        node = place.require()
        return cls(server, caller, Ref(node.id) if node.is_folder else Ref(path=place.path))

    def path(self) -> bytes:
        return browsing.resolve(self.server, self.caller, self.target).path

    def has_changed_something(self) -> bool:
        assert self.caller.activity
        with self.server.pool.reading(self.caller.tenant) as rows:
            return activities.exists(rows, self.caller.activity.id)

    def has_replaced(self, saved: Node) -> bool:
        """Not if the file had those bytes before this delivery."""
        assert self.caller.activity
        if saved.version <= 1:
            return False
        with self.server.pool.reading(self.caller.tenant) as rows:
            seq = rows.version(saved.id, saved.version).seq
            return activities.at(rows, seq).id == self.caller.activity.id

    def _place_of(self, name: bytes) -> tuple[Ref, Expect]:
        if self._is_over_a_file:
            return self.target, Expect(if_match="*")
        return self.target._replace(path=name), ANYTHING

    def file(self, name: bytes) -> IncomingFile:
        return IncomingFile(self.server, self.caller, *self._place_of(name))

    def make_folder(self, name: bytes) -> None:
        """One that is there will do."""
        ref, _ = self._place_of(name)
        try:
            edits.make_folder(self.server, self.caller, ref)
        except Refused:
            if not browsing.resolve(self.server, self.caller, ref).node.is_folder:
                raise

    def upload(self, name: bytes, size: int, begun: UUID | None) -> Upload:
        """The one that was begun for this file, or a new one if that has expired."""
        ref, expect = self._place_of(name)
        with suppress(NotFound):
            found = begun and uploads.find(self.server, self.caller, begun, resumable=True)
            if found and (Ref(found.base, found.path), found.size) == (ref, size):
                return found
        return uploads.create(self.server, self.caller, ref, size, expect, None)
