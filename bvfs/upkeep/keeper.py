"""What upkeep needs of whoever may change a vault: a mount, or the server."""

from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager
from typing import Protocol, TypeVarTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.transaction import Transaction
from bvfs.content.packs import Packs
from bvfs.model.ids import ChunkId, PackId
from bvfs.model.records import Content

Args = TypeVarTuple("Args")
Use = Content | ChunkId


class Keeper(Protocol):
    """Every method blocks. One piece of upkeep at a time may work on a vault."""

    @property
    def rows(self) -> Rows:
        """What has been committed."""

    @property
    def packs(self) -> Packs: ...

    @property
    def uploads_since(self) -> int:
        """No upload that is under way began before this time."""

    @property
    def unsent(self) -> Collection[PackId]:
        """Packs that were closed before this work began, and that the store had no room for."""

    def room(self, wanted: int, *, urgent: bool) -> int:
        """How large a pack may be written, having tried to make room for `wanted` bytes.

        It is `urgent` if the packs that it replaces will be deleted at once.
        """

    def commit(self, step: Callable[[Transaction, *Args], object], *args: *Args) -> None:
        """Run a step in a transaction, durably."""

    def marking(self, *, urgent: bool) -> AbstractContextManager[Iterable[Use]]:
        """Gives what is in use outside the versions in `rows`. Nothing is erased while inside.

        If `urgent`, nothing is kept just in case.
        """

    def newly_used(self) -> Iterable[bytes]:
        """The chunks and pages that came into use since marking began, or since the last call."""

    def commit_unused(
        self, step: Callable[[Transaction, list[bytes]], object], names: list[bytes]
    ) -> None:
        """At one instant, leave out what `newly_used` would give, and commit a step on the rest."""

    def spared(self, unnamed: Collection[PackId]) -> Collection[PackId]:
        """Of the store's packs that `rows` lack, those that lost commits may have named."""

    def release_packs(self) -> None:
        """Return once no copy of the catalog needs the packs that this one has let go of."""

    def confirm_owner(self) -> None:
        """Raise unless this vault may change its store."""

    def remembered(self, chunk: ChunkId) -> bytes | None:
        """A chunk's bytes, if they happen to be in memory."""

    def check_in(self, done: int = 0) -> None:
        """Count bytes of progress. Raises if the work is called off."""
