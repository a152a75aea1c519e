"""What a device remembers of one lease."""

import math
import os
import time
from dataclasses import dataclass, field

from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.operations import Place
from bvfs.protocol.leases import TOKEN_BYTES, Holder


def uptime() -> float:
    """The clock of leases. It counts a suspend, as the server's does."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


@dataclass(eq=False, slots=True)
class LeaseGrant:
    """One token, from the moment it is asked for until the server has it back."""

    place: Place | None  # None for a token from before a crash.
    path: bytes
    is_exclusive: bool
    token: bytes = field(default_factory=lambda: os.urandom(TOKEN_BYTES))
    seq: int = 0
    until: float = -math.inf
    granted_at: float = math.inf
    first_used: float = math.inf
    is_current: bool = False  # The catalog has all that was written under earlier leases.
    is_told: bool = False  # So has the kernel.
    is_wanted: bool = False
    is_lost: bool = False
    is_viewers: bool = False  # Its user may only view, so a shared lease serves any lock.
    # What these activities changed between these file times was made under its locks.
    lockers: set[int] = field(default_factory=set)
    first_lock: int = 0
    last_unlock: float = math.inf
    # If set, a lock went on without it, and has missed only the saves from `seq` up to this seq.
    missed_upto: int = 0
    # The files that this has cost a conflict copy, with the seq up to which it has read each.
    diverted: dict[NodeId, int] = field(default_factory=dict)

    def serves(self, exclusive: bool) -> bool:
        return not self.is_lost and (self.is_exclusive or self.is_viewers or not exclusive)


@dataclass(eq=False, slots=True)
class Asking:
    """A place in the server's queue, which all who wait on this device share."""

    grant: LeaseGrant
    began: float
    until: float = 0  # It goes on until then even if nobody waits.
    tried_at: float = -math.inf  # When a caller who cannot wait last asked.
    busy_at: float = -math.inf  # When the latest call was made that found a program using it.
    holder: Holder | None = None
    error: BvfsError | None = None


@dataclass(eq=False, slots=True)
class LocalLease:
    """It goes by folder and name, and so follows a folder's rename as the server's does."""

    place: Place
    is_group: bool = False
    grant: LeaseGrant | None = None
    lapsed: LeaseGrant | None = None  # The one that a lock which is still held has lost, or lacked.
    asking: Asking | None = None
    is_refused: bool = False  # The user may not even read it, so other devices need not care.
    failed_at: float = -math.inf  # When asking for it last ended in an error.
    used_at: float = field(default_factory=uptime)
    waiters: list[bool] = field(default_factory=list)  # Whether each needs it exclusively.
    processes: set[int] = field(default_factory=set)  # Those that have worked in the group.
    lock_files: set[Place] = field(default_factory=set)  # Those that git has made in it.
