"""Which activities have locked under which lease, in a file that outlasts the process.

After a crash their unsent changes must still name the lease, or they would slip in under its next
holder. The file is never synced: without it, one of the two devices still gets a conflict copy.
"""

import struct
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from bvfs.protocol.leases import TOKEN_BYTES
from bvfs.replica.leases.records import LeaseGrant
from bvfs.vault.file_clock import file_time

_RECORD = struct.Struct(f"<{TOKEN_BYTES}sqq")  # A token, its first lock's time, and an activity.


class LockerFile:
    def __init__(self, path: Path) -> None:
        self._path = path

    def add(self, grant: LeaseGrant, activity: int) -> None:
        if activity not in grant.lockers:
            grant.lockers.add(activity)
            with suppress(OSError), self._path.open("ab") as file:
                file.write(_RECORD.pack(grant.token, grant.first_lock, activity))

    def keep_only(self, grants: Iterable[LeaseGrant]) -> None:
        kept = (_RECORD.pack(g.token, g.first_lock, each) for g in grants for each in g.lockers)
        with suppress(OSError):
            self._path.unlink(missing_ok=True)
            if records := b"".join(kept):
                self._path.write_bytes(records)

    def from_before(self) -> list[LeaseGrant]:
        """Those that the last process did not hand back."""
        found: dict[bytes, LeaseGrant] = {}
        with suppress(OSError):
            data = self._path.read_bytes()
            whole = data[: len(data) - len(data) % _RECORD.size]
            for token, first_lock, activity in _RECORD.iter_unpack(whole):
                grant = found.setdefault(token, LeaseGrant(None, b"", True, token))
                grant.first_lock, grant.last_unlock = first_lock, file_time()
                grant.lockers.add(activity)
        self.keep_only(found.values())  # A full disk may have cut the last record short.
        return list(found.values())
