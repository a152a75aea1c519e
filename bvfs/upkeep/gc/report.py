"""What a run of the collector did, and what it left."""

from dataclasses import InitVar, dataclass


@dataclass
class GcReport:
    now: int
    grace: int
    freed_bytes: int = 0  # What left the store, less what the packer wrote.
    deleted_packs: int = 0
    written_packs: int = 0
    aborted_uploads: int = 0
    waiting_bytes: int = 0  # Unneeded, but not yet for the whole grace period.
    waiting_until: int | None = None
    waiting_for: tuple[str, ...] = ()  # The devices for which a server keeps erased bytes.
    slack_bytes: int = 0  # Unneeded, in packs that were not rewritten.
    damaged_chunks: int = 0
    log_in_use: bool = False  # A reader kept the catalog's log, and what it holds, from going.
    lacking_bytes: int = 0  # The room that the smallest rewriting would take, of those left out.
    unsent_bytes: int = 0  # In packs that the store has no room for.
    backup_behind: bool = False  # Packs went before the backup that no longer names them.
    low_on_space: bool = False
    old: InitVar[int] = 0  # A wait that began up to this time has certainly lasted for `grace`.

    def __post_init__(self, old: int) -> None:
        self._old = old

    def afresh(self) -> "GcReport":
        return GcReport(self.now, self.grace, old=self._old)

    def add_earlier(self, earlier: "GcReport") -> None:
        """Count what an earlier pass did. What it left, this pass has counted anew."""
        self.freed_bytes += earlier.freed_bytes
        self.deleted_packs += earlier.deleted_packs
        self.written_packs += earlier.written_packs
        self.aborted_uploads += earlier.aborted_uploads

    def is_due(self, since: int, size: int) -> bool:
        """Whether something has waited long enough. If not, it is counted as waiting."""
        if not self.grace or since <= self._old:
            return True
        self.waiting_bytes += size
        self.waiting_until = max(self.waiting_until or 0, min(since, self.now) + self.grace)
        return False
