"""A command's way into a vault, the same whether it is mounted or not.

Reading needs only the catalog and the packs. Changing goes through the process that holds the
vault, and if there is none, the session holds it.
"""

import errno
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cached_property, partial
from itertools import islice
from typing import NoReturn

from bvfs.catalog.sqlite.connection import CatalogReader, explaining
from bvfs.catalog.tables import chunks, spools
from bvfs.content import remnants
from bvfs.content.coding import Coding
from bvfs.content.packs import Packs
from bvfs.content.reader import Reader
from bvfs.content.remote_packs import RemotePacks
from bvfs.control.client import Client, connect
from bvfs.folder import stand_in
from bvfs.folder.ballast import Ballast
from bvfs.folder.keys import unlock
from bvfs.folder.layout import InUse, VaultFolder
from bvfs.folder.storage import open_packs, packs_beside_holder, packs_to_survey, store_of
from bvfs.model import activities
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError, OpenForWriting
from bvfs.model.ids import ChunkId, NodeId, PackId
from bvfs.model.limits import MIB
from bvfs.model.operations import Operation, encode, loses_content
from bvfs.model.progress import SILENT, Progress
from bvfs.model.records import Content, Location
from bvfs.namespace import paths
from bvfs.namespace.scratch import Scratch, Skip, skip_nothing
from bvfs.protocol import replica_state
from bvfs.stores.protocol import Abilities, MissingObject, ShortObject, StoredObject
from bvfs.vault.file_status import Presence, of_nodes

log = logging.getLogger(__name__)
_BATCH_OPERATIONS = 500
_BATCH_BYTES = 4 * MIB
_PATIENCE_SECONDS = 30  # For a process that is just taking up the vault, or letting it go.


class Session:
    def __init__(self, folder: VaultFolder, stack: ExitStack) -> None:
        self.folder, self._stack = folder, stack
        self.settings = folder.settings()
        Ballast(folder.ballast).free_up()  # Even to read, SQLite makes a file.
        self.rows = stack.enter_context(closing(CatalogReader(folder.catalog)))
        self._client: Client | None = None
        self.activity = activities.own(activities.program.get())
        self._announced: Activity | None = None
        self._reported: set[PackId] = set()
        self.vet: Callable[[list[Operation]], None] = lambda _plan: None  # It raises to refuse.
        if self.rows.outdated or self.rows.has_lost_commits:
            self.rows.close()  # Opening the vault may write its catalog afresh.
            self.holder()
            self.rows = stack.enter_context(closing(CatalogReader(folder.catalog)))

    @cached_property
    def packs(self) -> Packs:
        """A process that holds the vault lends its credentials and its key."""
        settings = self.settings
        if settings.is_replica:
            self.holder()
        if not (settings.store or settings.key) or not (client := self.connected()):
            return open_packs(self.folder)
        store = (
            RelayedStore(settings.store, client)
            if settings.store
            else store_of(self.folder, settings)
        )
        return Packs(self.folder.outbox, store, Coding(settings.hash, client.key()))

    @cached_property
    def reader(self) -> Reader:
        return Reader(
            self.rows,
            self._fetch,
            Coding(self.settings.hash),
            on_damage=lambda copies: self.report_damage(copy.pack for copy in copies),
            locate_latest=self._locate_latest,
            fetch_latest=partial(self._fetch, latest=True),
        )

    def _locate_latest(self, chunk: ChunkId) -> list[Location]:
        with closing(CatalogReader(self.folder.catalog)) as latest:
            return chunks.locate(latest, chunk)

    def report_damage(self, packs: Iterable[PackId]) -> int | None:
        """Have these repaired. Returns how many chunks stay in quarantine, if that was tried."""
        if new := set(packs) - self._reported:
            self._reported |= new
            # The vault may be read-only. Either way, the caller tells of the damage itself.
            with suppress(BvfsError, OSError), open_session(self.folder, past=False) as brief:
                return brief.holder().repair(list(new))
        return None

    def _fetch(self, chunk: ChunkId, locations: list[Location], *, latest: bool = False) -> bytes:
        if self.settings.is_replica:
            self.holder()  # Only it can record where the server says that chunks lie.
        if self.settings.store and (client := self.connected()):
            return remnants.marked(*client.chunk(chunk, latest))  # It has the cache.
        if latest:
            return self.packs.fetch_stored(chunk, locations)
        if isinstance(self.packs, RemotePacks):
            return self.packs.fetch(chunk, locations, self.rows)
        return self.packs.fetch(chunk, locations)

    @cached_property
    def held_reader(self) -> Reader:
        """It never uses the network, and raises NotHeld for what is only in a bucket."""
        return Reader(self.rows, self._fetch_held, Coding(self.settings.hash))

    def _fetch_held(self, chunk: ChunkId, locations: list[Location]) -> bytes:
        return self._nearby_packs.fetch_nearby(chunk, locations)

    @cached_property
    def _nearby_packs(self) -> Packs:
        is_lent = isinstance(self.packs.store, RelayedStore)
        return packs_beside_holder(self.folder, self.packs) if is_lent else self.packs

    def settle(self, *, open_files: bool = False) -> int:
        """Commit every file that was closed, or every file. Returns a seq that `rows` has."""
        if not self.connected() and not spools.spooled_nodes(self.rows):
            return self.rows.head()
        return self.holder().settle(open_files)

    def wait_for_rows(self, *, past: bool) -> None:
        """A new replica fetches them first. Raises if it cannot."""
        if self.settings.is_replica:
            from bvfs.protocol.replica_state import is_incomplete  # Slow to import.

            if is_incomplete(self.rows, past=past):
                what = "past" if past else "other folders"
                log.warning("Waiting for this new replica's %s to arrive", what)
                self.holder().wait_for_rows(past, None)

    def writers(self) -> set[NodeId]:
        """The files that are open for writing."""
        return set(client.writers()) if (client := self.connected()) else set()

    def presence(self, nodes: list[NodeId]) -> Iterator[Presence]:
        if not self.connected():
            packs = packs_to_survey(self.folder) if self.settings.store else None
            yield from of_nodes(self.reader, packs, (), nodes)
            return
        for start in range(0, len(nodes), _BATCH_OPERATIONS):
            found = self.holder().presence(nodes[start : start + _BATCH_OPERATIONS])
            yield from map(Presence._make, found)

    def begin(self, program: str, name: str | None = None, undoes: int | None = None) -> Activity:
        """A session is one activity, until this starts another.

        Below a `bvfs exec`, the result is that command's activity.
        """
        begun = activities.begin(self.activity.author, program, name, undoes)
        self.activity = activities.checked(begun)
        if self.connected():
            self.holder()
        return self.activity

    def enclose(self, program: str, name: str | None = None) -> Activity:
        """Make one activity of all that this process's descendants change, even if they detach.

        It lasts beyond the session, for as long as the vault's holder does. The process's own
        sessions are no part of it. Wait for a child with `processes.wait_for`.
        """
        from bvfs.control import processes  # Few commands need it.

        by = activities.checked(activities.begin(self.activity.author, program, name))
        processes.adopt_orphans()
        self.holder().enclose(by.id, program, name)
        return by

    def end_enclosure(self) -> list[int]:
        """What still runs keeps the activity. Returns the ids of the enclosures nested in it."""
        return list(client.end_enclosure()) if (client := self.connected()) else []

    def apply(self, operations: Iterable[Operation]) -> int:
        """Apply them in order, durably, up to the first that is refused. Returns the latest seq.

        The iterable may call `store`. Until this returns, `rows` may show any part of the work.
        """
        self.send(operations)
        return self._client.commit() if self._client else self.rows.head()

    def send(self, operations: Iterable[Operation]) -> None:
        """Like `apply`, but they are durable only once a later `apply` returns."""
        rest = map(encode, operations)
        while batch := list(islice(rest, _BATCH_OPERATIONS)):
            self.holder().apply(batch)

    def skip_below(self, top: bytes, everything: bool = False) -> Skip:
        """What reports on a path leave out: scratch and `.git`, unless asked for everything."""
        if everything:
            return skip_nothing
        return Scratch(self.rows, self.settings.scratch).skip_below(top)

    def store(self, pieces: Iterable[tuple[int, bytes]], through: Client | None = None) -> Content:
        """Store a file's bytes, given at rising offsets, for an operation of this session to name.

        Gaps are holes. The file ends where the last piece does. Bytes that go `through` another
        connection are safe from gc until that one closes.
        """
        client = through or self.holder()
        batch, waiting, end, first = [], 0, 0, True
        for offset, data in pieces:
            for skip in range(0, len(data), _BATCH_BYTES):
                batch.append((offset + skip, part := data[skip : skip + _BATCH_BYTES]))
                if (waiting := waiting + len(part)) >= _BATCH_BYTES:
                    client.store(batch, first, None)
                    batch, waiting, first = [], 0, False
            end = offset + len(data)
        return Content._make(client.store(batch, first, end) or ())

    def store_many(self, files: list[bytes]) -> list[Content]:
        """Like `store`, for small files, which share one call."""
        stored = self.holder().store_many(files) if files else ()
        return [Content._make(fields or ()) for fields in stored]

    def carry_out(self, plan: list[Operation], progress: Progress = SILENT) -> int:
        """Like `apply`, but a plan that fails `check` never starts."""
        self.check(plan)
        progress.expect(len(plan))
        return self.apply(progress.counting(plan))

    def check(self, plan: list[Operation]) -> None:
        """Raises if `vet` or a lock refuses it, or if it would cost a file open for writing."""
        self.vet(plan)
        if self.settings.is_replica and (locks := replica_state.locks_of(self.rows)):
            for operation in plan:
                locks.check(operation)
        for node in self.writers().intersection(map(loses_content, plan)):
            raise OpenForWriting(paths.path_of(self.rows, node))

    def connected(self) -> Client | None:
        """The process that holds the vault, if one does."""
        if self._client is None and (client := connect(self.folder)):
            self._client = self._stack.enter_context(closing(client))
        return self._client

    def hold_apart(self, key: Callable[[], bytes | None]) -> None:
        """If no process holds the vault, have a child do so. It takes a moment to start."""
        from bvfs.control.second_process import hosting_apart

        if not self.connected():
            self._stack.enter_context(hosting_apart(self.folder, key))

    def holder(self) -> Client:
        """The process that holds the vault. If there is none, this one takes it up."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while (client := self.connected()) is None:
            from bvfs.control.host import hosting  # Importing trio takes longer than most commands.

            unlock(self.settings.key)  # In this thread, where Ctrl-C can end the question.
            try:
                self._stack.enter_context(hosting(self.folder))
            except InUse:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.05)
        if (by := self.activity) != self._announced:
            taken = client.begin(by.id, by.program, by.name, by.undoes)
            self.activity = self._announced = Activity._make(taken)
        return client


@contextmanager
def open_session(folder: VaultFolder, *, past: bool = True) -> Iterator[Session]:
    """Its rows have the whole present. They have the whole past too, unless `past` is False."""
    with explaining(folder.catalog), ExitStack() as stack:
        if stand_in.is_needed(folder):
            if client := connect(folder):  # Its holder reaches it by a path that can be written.
                client.close()
            else:
                folder = stack.enter_context(stand_in.standing_in(folder))
        session = Session(folder, stack)
        session.wait_for_rows(past=past)
        yield session


class RelayedStore:
    """A vault's store as a command sees it: through the process that has the credentials.

    For one thread, and only for reading.
    """

    abilities = Abilities(enforces_if_absent=False, local=False)

    def __init__(self, url: str, client: Client) -> None:
        self.url, self._client = url, client

    def read(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        data = self._client.read_object(key, offset, length)
        if isinstance(data, bytes):
            return data
        if data == MissingObject.__name__:
            raise MissingObject(self.url, key)
        raise ShortObject(self.url, key, offset + (length or 0))

    def list(self, prefix: str = "") -> Iterator[StoredObject]:
        return (StoredObject(*found) for found in self._client.list_objects(prefix))

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise BvfsError(errno.EROFS, "Only the process that holds a vault changes its store")

    put = put_file = delete = abort_uploads = _refuse
