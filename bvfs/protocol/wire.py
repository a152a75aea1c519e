"""What a replica and its server say to each other.

Each call is a POST to its path, with a bearer token. A body is one message, as a msgpack array of
its fields: add new ones at the end, with a default. A failure has a status of 400 or more and a
`Failure` as its body. From 500 on, and at 429, it may pass, and every call is safe to repeat.

A *receipt* proves that the server still has all that it had told when it gave the receipt. A *key*
tells the copies of one vault's folder apart: each greeting sets a new one, which only one copy has.

A guest sees only the present of one subtree. So a replica assumes nothing of what it is not told:
the server may call any chunk missing, and may serve bytes itself under any pack id.

In a message that is read, each field must be of the type that its record declares.
"""

import errno
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

from bvfs.catalog import rewrites
from bvfs.catalog.replication import TABLES, Batch
from bvfs.model import operations
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ChunkId, NodeId, PackId
from bvfs.model.limits import GIB, KIB, MIB
from bvfs.model.operations import Operation
from bvfs.model.packing import from_bytes
from bvfs.model.records import Location
from bvfs.model.shapes import checked
from bvfs.model.text import is_printable
from bvfs.namespace.config import TreeConfig
from bvfs.namespace.edit_locks import EditLock, mark_of

if TYPE_CHECKING:
    from bvfs.namespace.plans.pruning import PrunePlan

FORMAT = 2
MEDIA_TYPE = "application/vnd.msgpack"

BODY_BYTES = 64 * MIB  # Of any request but an import.
IMPORT_BYTES = 16 * GIB
PACK_BYTES = 128 * MIB
HASHES = 10_000  # In one list of chunks or pages.
PUSH_OPERATIONS = 2_000
CARRIED_BYTES = 64 * KIB  # Of the chunks inside one push.
CARRIED_CHUNKS = 256
PULL_CHANGES = 10_000
PULL_BYTES = 8 * MIB  # Of a page's rows, unless one change alone has more.
WAIT_SECONDS = 30
DEVICE_NAME_BYTES = 64
KEYS = 64  # In one greeting.
HEARSAY = b"view"  # As a change's device: it tells a guest of others' work, and is never pushed.
T = TypeVar("T")


def check_device_name(name: str) -> None:
    """It goes into the names of conflict copies."""
    if not is_printable(name) or "/" in name or not 0 < len(name.encode()) <= DEVICE_NAME_BYTES:
        cause = f"A device's name is 1 to {DEVICE_NAME_BYTES} bytes of text, with no slash"
        raise BvfsError(errno.EINVAL, cause, "Pick another with --device")


class Failure(NamedTuple):
    """A `BvfsError`. ESTALE means that the device is out of step, and must greet again."""

    errno: int
    cause: str
    next_step: str


class Hello(NamedTuple):
    """Registers a device, or finds it again. It belongs to the first user who names it."""

    format: int  # First in every format, and read before the rest.
    device: bytes  # 16 bytes.
    name: str
    path: bytes  # The folder to mount.
    epoch: int  # That of the replica's rows; 0 if it has none.
    keys: tuple[bytes, ...] = ()  # Those that it has offered, and last the one to use from now on.
    receipts: tuple[bytes, ...] = ()  # First the latest.
    was_copied: bool = False  # A copy of its folder may be at work offline.
    origin: bytes = b""  # The device that it was, until it learnt that it is a copy.


class AnyHello(NamedTuple):
    """What the greetings of all formats have in common."""

    format: int


class Welcome(NamedTuple):
    tenant: str  # Its id, which never changes.
    user: str  # The author of what this device pushes.
    top: NodeId  # The folder at `path`.
    epoch: int
    kept: int  # The history of the replica's epoch is the server's at least up to this seq.
    pushes: int  # The number of the device's last push; 0 if there was none.
    is_view: bool = False  # A guest's: each epoch has a new journal, which starts from seq 1.
    key: bytes = b""
    is_copy: bool = False  # Another has the device's key, so the greeting changed nothing.
    receipts: tuple[bytes, ...] = ()  # Those of the greeting that are still good.
    time: int = 0  # By the server's clock.
    head: int = 0  # The tree's latest seq. A guest is not told.


class Negotiate(NamedTuple):
    chunks: tuple[ChunkId, ...]
    pages: tuple[bytes, ...]
    read_back: bool = True  # The asker has the bytes, so only a copy that reads back counts.


class Missing(NamedTuple):
    """What a version could not refer to. A page that is there has all that lies below it."""

    chunks: tuple[ChunkId, ...]
    pages: tuple[bytes, ...]
    remnants: tuple[tuple[ChunkId, bytes], ...] = ()  # Of these, only the given ranges are there.


class Presign(NamedTuple):
    """Asks where to PUT a finished pack, in the format of `content.pack`. May answer EDQUOT."""

    pack: PackId
    size: int


class Signed(NamedTuple):
    """A URL that starts with `/` is on the server itself. No other may get the token."""

    url: str
    headers: tuple[tuple[str, str], ...] = ()


class CommitPack(NamedTuple):
    """Once this succeeds, versions may refer to the pack's chunks. May answer EDQUOT."""

    pack: PackId


class Done(NamedTuple):
    pass


class Resolve(NamedTuple):
    chunks: tuple[ChunkId, ...]


class Resolved(NamedTuple):
    """Unknown chunks are left out. Neighbours in a pack may be added, to be fetched along."""

    locations: tuple[Location, ...]
    packs: tuple[tuple[PackId, Signed], ...]  # For a GET with a Range header.


class Sent(NamedTuple):
    """An encoded operation, and the other fields of its `conflicts.Intent`."""

    id: int
    operation: bytes
    saw: bytes | None
    place: tuple[NodeId, bytes] | None
    only_name: bool
    makes_way: bytes | None
    by: Activity | None = None  # Its author is always the user who pushes.


class Push(NamedTuple):
    """Operations to apply in order, in one transaction, up to the first that is refused.

    A device numbers its pushes from 1. The server keeps the last number and its reply, and gives
    that reply to any push that repeats the number, whatever it holds. The next number confirms
    that the device has recorded the reply. So a retry applies once, and a lost reply loses nothing.
    """

    device: bytes
    epoch: int
    number: int
    operations: tuple[Sent, ...]
    pages: tuple[bytes, ...]  # The manifest pages that were missing. Each is named by its hash.
    key: bytes = b""
    receipt: bytes = b""
    ages: tuple[int, ...] = ()  # How long ago each operation was made, whatever its clock showed.
    # Each lease's token, with the ids of the operations that were made under it.
    leases: tuple[tuple[bytes, tuple[int, ...]], ...] = ()
    chunks: tuple[bytes, ...] = ()  # Their bytes, in place of an upload. May answer EDQUOT.
    pull: "Pull | None" = None  # To be answered after the push.
    # Each group's place, with the ids of the operations that change it.
    groups: tuple[tuple[tuple[NodeId, bytes], tuple[int, ...]], ...] = ()
    cursor: int = 0  # The device knows what was done to those groups, or forgotten, up to here.


class Outcome(NamedTuple):
    id: int
    time: int  # The operation's. A vault folder that was copied can tell that it is not its own.
    seq: int  # The server's latest, after this operation.
    refusal: Failure | None


class Pushed(NamedTuple):
    outcomes: tuple[Outcome, ...]
    aliases: tuple[tuple[NodeId, NodeId], ...]  # The device's node, and the one that stands for it.
    places: tuple[tuple[tuple[NodeId, bytes], tuple[NodeId, bytes]], ...]  # Likewise for names.
    receipt: bytes = b""
    page: "Pulled | None" = None
    is_contested: bool = False  # The next operation's group must first be settled, in a rebase.
    is_fenced: bool = False  # And the device loses it, since the lease has passed.


class Pull(NamedTuple):
    """Asks for the rows that changed after a cursor. A new replica starts at 0."""

    device: bytes
    epoch: int
    after: int
    holds: int  # Work that is pending, parked or open may name what was retained at this seq.
    wait: float  # If nothing has changed, how many seconds to wait for a change.
    key: bytes = b""
    receipt: bytes = b""
    resume: bytes = b""  # That of the page before.
    small: bytes = b""  # That of an earlier page, whose snapshots and forks the device has kept.
    horizon: int = 0  # The replica lacks the past up to this seq: see `scans`.
    locks: bytes = b""  # The `mark_of` those that it has. If there are others, it does not wait.
    forgot: int = 0  # Its rows lack what was forgotten up to this seq, even beyond `after`.

    def lacks(self, locks: tuple[EditLock, ...]) -> bool:
        return self.locks not in (b"", mark_of(locks))


class Terms(NamedTuple):
    """What holds for all of a tenant's devices. A guest gets only the locks in their shares."""

    config: TreeConfig = TreeConfig()
    quota: tuple[int, int] | None = None  # Its size, and how much of it is used.
    locks: tuple[EditLock, ...] = ()
    over_budget: str | None = None  # Why the budget cannot be met.


class Pulled(NamedTuple):
    """One page. The tree is whole only after a page whose `seq` is its `head`."""

    seq: int
    head: int
    batches: tuple[Batch, ...]
    terms: Terms = Terms()
    receipt: bytes = b""  # None comes with no news.
    resume: bytes = b""  # If the page ends within a seq. Then `seq` has not moved.
    small: bytes = b""  # Names the snapshots and forks. They are left out if the pull named them.
    last_forget: int = 0  # The pages before this seq make no sound catalog by themselves.
    must_reload: bool = False  # What was forgotten since the cursor is no longer known.


class Tidy(NamedTuple):
    """Has the server forget what a prune has left with no use. Only owners and admins may."""

    path: bytes
    keep: int  # These are the fields of the prune's `Policy`.
    upto: int
    whole_moments: bool
    deleted_only: bool
    everywhere: bool
    dry_run: bool = False

    @classmethod
    def after(cls, plan: "PrunePlan", cursor: int) -> "Tidy":
        keep, upto, whole_moments, deleted_only, _, everywhere = plan.policy
        upto = min(upto, plan.head, cursor)
        return cls(plan.path, keep, upto, whole_moments, deleted_only, everywhere)


class Tidied(NamedTuple):
    has_work: bool


class Configure(NamedTuple):
    """Sets one field of the tenant's config. Only owners and admins may."""

    name: str
    config: TreeConfig  # Only the field of that name counts.
    add: bool = False  # The patterns join those that the tenant has.


class Collect(NamedTuple):
    """Runs `gc`. Prune and purge are operations, and go in a push. Only owners and admins may."""

    grace: int | None  # In nanoseconds; None for the default.
    dry_run: bool


class Collected(NamedTuple):
    report: dict[str, Any]  # The fields of what `upkeep` returns.


Request = TypeVar("Request")
Reply = TypeVar("Reply")


class Call(NamedTuple, Generic[Request, Reply]):
    path: str
    request: type[Request]
    reply: type[Reply]


HELLO = Call("/v1/sync/hello", Hello, Welcome)
PUSH = Call("/v1/sync/push", Push, Pushed)
PULL = Call("/v1/sync/pull", Pull, Pulled)
COLLECT = Call("/v1/sync/collect", Collect, Collected)
TIDY = Call("/v1/sync/tidy", Tidy, Tidied)
CONFIGURE = Call("/v1/sync/configure", Configure, Done)
# Its body is all the batches of a vault, end to end. Only an owner may import, into a tenant whose
# tree never changed, once the chunks are there. One batch has the vault's `TreeConfig` as its row.
CONFIG_BATCH = "config"
IMPORT = Call("/v1/sync/import", Batch, Done)
NEGOTIATE = Call("/v1/storage/negotiate", Negotiate, Missing)
PRESIGN = Call("/v1/storage/presign", Presign, Signed)
COMMIT_PACK = Call("/v1/storage/commit", CommitPack, Done)
RESOLVE = Call("/v1/storage/resolve", Resolve, Resolved)


class Malformed(BvfsError):
    def __init__(self, why: object) -> None:
        cause = f"A message cannot be read: {why}"
        super().__init__(errno.EINVAL, cause, "Check that both sides run the same release of bvfs")


def read(record: type[T], data: bytes) -> T:
    """The inverse of `model.packing.to_bytes` for a record. Raises Malformed."""
    try:
        return checked(record, from_bytes(data))
    except (ValueError, TypeError) as error:
        raise Malformed(error) from error


def require_known(batches: Iterable[Batch]) -> None:
    """Raise Malformed unless these are rows of this release's tables."""
    for table, columns, _ in batches:
        known = TABLES[table].columns if table in TABLES else None
        if ", ".join(columns) != (rewrites.COLUMNS if table == rewrites.DROPPED else known):
            raise Malformed(f"this release has no table {table[:64]!r} with such columns")


def read_operation(data: bytes) -> Operation:
    try:
        operation = operations.decode(data)
        operation = checked(type(operation), operation)
    except (BvfsError, ValueError, TypeError) as error:
        raise Malformed(error) from error
    if len(operation.node) != 16:
        raise Malformed("a node's id has 16 bytes")
    return operation
