"""The Files service, changing the present: save, make a folder, move, copy and trash."""

import errno
import secrets
import time
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.errors import PlainError, Refused
from bvfs.model.ids import NOW
from bvfs.model.operations import Operation
from bvfs.model.records import EMPTY, Content, Node
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.labels import labels
from bvfs.namespace.plans import moves
from bvfs.namespace.plans.copy import plan_copy
from bvfs.namespace.plans.saving import Creator, Saving, plan_folders
from bvfs.namespace.plans.states import User
from bvfs_server.db.writing import Write, writing
from bvfs_server.errors import TooLarge
from bvfs_server.services.accounts import grants
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.admission.contents import ContentVerifier
from bvfs_server.services.admission.gate import OperationGate, preload
from bvfs_server.services.files.browsing import TreeItem
from bvfs_server.services.files.intake import ChunkIntake, TakenBytes
from bvfs_server.services.leases.patience import patient
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right, TreePlace, locate, locate_name

TREE_ITEMS = 25_000  # The tenant's other writers wait while a tree is copied, trashed or restored.
KEEPING_OWNERS = User(0, 0)


class Expect(NamedTuple):
    """HTTP's conditions: each is empty, `*`, or ETags with commas between them."""

    if_match: str = ""
    if_none_match: str = ""

    def matches(self, etag: str | None) -> bool:
        return not self.if_match or _lists(self.if_match, etag)

    def is_known(self, etag: str | None) -> bool:
        return _lists(self.if_none_match.replace("W/", ""), etag)

    def check(self, place: TreePlace) -> None:
        etag = TreeItem(place.path, place.node).etag if place.node else None
        if not self.matches(etag) or self.is_known(etag):
            raise Unexpected(place.path)


ANYTHING = Expect()


class TargetRef(NamedTuple):
    """Where a move or a copy goes."""

    ref: Ref
    overwrite: bool = False

    def locate(self, rows: Rows, caller: Caller) -> TreePlace:
        place = locate(rows, caller, Right.EDIT, self.ref)
        return place if self.overwrite else _free(place)


class Unexpected(PlainError):
    def __init__(self, path: bytes) -> None:
        cause = f"{shown(path)} is not as the request expects"
        super().__init__(errno.ESTALE, cause, hint="Read it again, and use its new ETag")


def _lists(condition: str, etag: str | None) -> bool:
    return etag is not None and any(each.strip() in ("*", etag) for each in condition.split(","))


def apply(
    tx: Write, caller: Caller, operations: list[Operation], pages: Iterable[bytes] = ()
) -> None:
    contents = ContentVerifier(tx, pages)
    preload(tx, contents, operations)
    gate = OperationGate(tx, caller, contents)
    for operation in operations:
        gate.apply(operation)


def item_at(rows: Rows, path: bytes) -> TreeItem:
    return TreeItem(path, paths.require(rows, path))


class IncomingFile(ChunkIntake):
    """A file's next version, or a new file and the folders above it, as its bytes arrive.

    Making one raises what `save` would, before any bytes are sent.
    """

    def __init__(self, server: Server, caller: Caller, ref: Ref, expect: Expect = ANYTHING) -> None:
        self._caller, self._ref, self._expect = caller, ref, expect
        super().__init__(server, caller, rehearse_save(server, caller, ref, expect))

    def save(self, app_data: str | None = None, taken: TakenBytes | None = None) -> TreeItem:
        """What was added, unless `taken` says otherwise."""
        taken = taken or self.finish()  # It uses the store, so it comes before the tenant's lock.

        @patient
        def attempt(server: Server, caller: Caller) -> TreeItem:
            with writing(server.pool, caller.tenant) as tx:
                return self.save_in(tx, taken, app_data)

        return attempt(self._server, self._caller)

    def save_in(self, tx: Write, taken: TakenBytes, data: str | None = None) -> TreeItem:
        # The bytes may have taken hours.
        caller = grants.caller_of(tx.session, self._caller.account)
        caller = caller._replace(activity=self._caller.activity)
        place = locate(tx, caller, Right.EDIT, self._ref)
        plan = labels.with_app_data(_plan_save(tx, place, taken.content, self._expect), data)
        apply(tx, caller, list(plan), taken.pages)
        return item_at(tx, place.path)


def put(
    server: Server, caller: Caller, ref: Ref, pieces: Iterable[bytes], expect: Expect = ANYTHING
) -> TreeItem:
    with IncomingFile(server, caller, ref, expect) as file:
        for piece in pieces:
            file.add(piece)
        return file.save()


def rehearse_save(server: Server, caller: Caller, ref: Ref, expect: Expect) -> bytes:
    """Raise what a save would. Returns the file's path."""
    with server.pool.reading(caller.tenant) as rows:
        _plan_save(rows, place := locate(rows, caller, Right.EDIT, ref), EMPTY, expect)
    return place.path


def _plan_save(rows: Rows, place: TreePlace, content: Content, expect: Expect) -> list[Operation]:
    expect.check(place)
    if place.node and place.node.is_file and rows.content(place.node).same_bytes(content):
        return []  # A request that is repeated changes nothing.
    return Saving(rows, NOW, place.path, Creator()).plan(content)


@patient
def make_folder(server: Server, caller: Caller, ref: Ref) -> TreeItem:
    """And the folders above it."""
    with writing(server.pool, caller.tenant) as tx:
        return make_folder_in(tx, caller, ref)


def make_folder_in(tx: Write, caller: Caller, ref: Ref) -> TreeItem:
    place = _free(locate(tx, caller, Right.EDIT, ref))
    apply(tx, caller, plan_folders(tx, NOW, place.path, Creator()))
    return item_at(tx, place.path)


@patient
def move(
    server: Server, caller: Caller, ref: Ref, to: TargetRef, expect: Expect = ANYTHING
) -> TreeItem:
    """`to` is the new path itself, in a folder that exists."""
    with writing(server.pool, caller.tenant) as tx:
        source, target = locate_name(tx, caller, ref), to.locate(tx, caller)
        expect.check(source)
        apply(tx, caller, [moves.plan_move(tx, NOW, source.path, target.path, time.time_ns())])
        return item_at(tx, target.path)


@patient
def copy(
    server: Server, caller: Caller, ref: Ref, to: TargetRef, expect: Expect = ANYTHING
) -> TreeItem:
    """No bytes move. With `overwrite`, a folder joins one that is there."""
    with writing(server.pool, caller.tenant) as tx:
        source, target = locate(tx, caller, Right.VIEW, ref), to.locate(tx, caller)
        expect.check(source)
        require_small_trees(tx, source.require())
        now = time.time_ns()
        apply(tx, caller, plan_copy(tx, NOW, source.path, target.path, KEEPING_OWNERS, now))
        return item_at(tx, target.path)


@patient
def trash(server: Server, caller: Caller, ref: Ref, expect: Expect = ANYTHING) -> None:
    """A file, or a folder with all in it."""
    with writing(server.pool, caller.tenant) as tx:
        place = locate_name(tx, caller, ref)
        expect.check(place)
        apply(tx, caller, plan_trashing(tx, [TreeItem(place.path, place.require())]))


def plan_trashing(rows: Rows, items: list[TreeItem]) -> list[Operation]:
    require_small_trees(rows, *(node for _, node in items))
    removal = secrets.randbits(62)  # It stands for a process, so a restore undoes just this.
    now = time.time_ns()
    return [op for path, _ in items for op in moves.plan_removal(rows, NOW, path, now, removal)]


def _free(place: TreePlace) -> TreePlace:
    if place.node:
        raise Refused(errno.EEXIST, place.path, "Pick another name")
    return place


def require_small_trees(rows: Rows, *tops: Node) -> None:
    below = (item for top in tops for item in paths.walk(rows, top))
    require_few(sum(1 for _ in islice(below, TREE_ITEMS + 1)))


def require_few(items: int) -> None:
    if items > TREE_ITEMS:
        raise too_many()


def too_many() -> TooLarge:
    return TooLarge("The number of files and folders", TREE_ITEMS)
