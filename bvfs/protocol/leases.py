"""The calls by which a device gets a file or a group to itself. They travel as those of `wire` do.

A *lease* is on a path from the tree's root, whether or not anything is there. A *token* names one
lease, from the moment it is asked for. The device makes it of 16 random bytes, so that every call
is safe to repeat, and never asks with it again once it has been granted.

Two leases *clash* if they have one path, belong to two devices, and are not both shared. A lease
*lapses* when its device is silent, but *passes* only once someone else needs it.
"""

from typing import NamedTuple

from bvfs.protocol.wire import Call, Done

LEASES = 1_000  # That one device holds or waits for.
TOKEN_BYTES = 16
PLACE_SECONDS = 3  # For so long after an answer, a device keeps its place in the queue.


class Take(NamedTuple):
    """Joins the queue for a lease, and tells those who hold it that it is wanted.

    Ask again with the same token to go on waiting, and release the token to give up.
    """

    device: bytes
    epoch: int
    key: bytes
    token: bytes
    path: bytes  # Canonical. For a group, that of the database or of the `.git` folder.
    is_exclusive: bool
    is_group: bool = False
    wait: float = 0  # In seconds, up to `wire.WAIT_SECONDS`.
    is_try: bool = False  # The wait also ends once a holder says that it is busy.
    receipt: bytes = b""  # Without it, a seq of a server that lost commits could look familiar.


class Holder(NamedTuple):
    """A guest is told neither name."""

    device: str
    user: str


class Taken(NamedTuple):
    is_granted: bool
    seq: int = 0  # The device must pull up to this before it uses the lease.
    seconds: float = 0  # It lapses no sooner than this after the call was made.
    is_wanted: bool = False  # Another device already waits for it.
    holder: Holder | None = None  # If it is not granted: who has it, or is ahead in the queue.
    is_busy: bool = False  # A program on the holder's device is using it.


class Keep(NamedTuple):
    """Renews leases, and then waits until one of the device's is wanted or lost."""

    device: bytes
    epoch: int
    key: bytes
    held: tuple[bytes, ...]
    heard: tuple[bytes, ...] = ()  # It knows that these are wanted, so they do not end the wait.
    busy: tuple[bytes, ...] = ()  # Wanted ones that a program is using. They count as heard.
    wait: float = 0  # The server cuts it to a third of a lease's time.
    receipt: bytes = b""


class Kept(NamedTuple):
    lost: tuple[bytes, ...]  # Of `held`.
    wanted: tuple[bytes, ...]  # Of all the device's leases, also those that `held` did not name.
    seconds: float  # The rest of `held` lapse no sooner than this after the call was made.


class Release(NamedTuple):
    """Ends leases, or waits for them. What was made under one must have been accepted first."""

    device: bytes
    key: bytes
    tokens: tuple[bytes, ...]


TAKE = Call("/v1/leases/take", Take, Taken)
KEEP = Call("/v1/leases/keep", Keep, Kept)
RELEASE = Call("/v1/leases/release", Release, Done)
