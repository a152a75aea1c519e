"""How much of the past must go for a tree to stay under a size.

It goes by the bytes that versions need, and never by what the store holds. Bytes that are erased
and not yet freed therefore cost no further version.
"""

from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple, cast

from bvfs.catalog import scans
from bvfs.catalog.rows import Rows
from bvfs.catalog.spill import DiskSet
from bvfs.catalog.tables import erasing
from bvfs.content.reader import Reader
from bvfs.model.ids import LIVE
from bvfs.model.records import Version
from bvfs.model.units import format_size, format_time
from bvfs.namespace import groups
from bvfs.namespace.plans.pruning import Policy, planning
from bvfs.namespace.scratch import Scratch
from bvfs.upkeep.usage import NeededBytes

HEADROOM = 20  # One part in so many is freed besides, or each save would need a `gc`.
_INDEX_BYTES = 50  # What a chunk takes in its pack's index.
_KEY_BYTES = 24
_WORK, _SCRATCH = b"\0", b"\1"


class Cut(NamedTuple):
    """The versions that were replaced or deleted up to a seq."""

    upto: int
    time: int
    only_scratch: bool  # Otherwise all of the past of scratch goes too.
    versions: int
    size: int

    def policies(self, scratch: Scratch, head: int) -> list[Policy]:
        policy = Policy(upto=self.upto, whole_moments=True)
        if self.only_scratch:
            return [policy._replace(scratch_only=scratch)]
        return [policy._replace(upto=head, scratch_only=scratch), policy]

    def __str__(self) -> str:
        count = f"{self.versions:,} version{'s' * (self.versions != 1)} ({format_size(self.size)})"
        when = f"replaced or deleted up to {format_time(self.time)}"
        if self.only_scratch:
            return f"{count}: the scratch that was {when}"
        return f"{count}: the past of scratch, and all that was {when}"


class Outlook(NamedTuple):
    budget: int
    present: int
    held: int  # What only snapshots, forks and running commands keep.
    overhead: int
    past: int  # What may be erased.
    head: int
    cut: Cut | None  # None if nothing need go, or if that would be in vain.

    @property
    def floor(self) -> int:
        return self.present + self.held + self.overhead

    @property
    def needed(self) -> int:
        return self.floor + self.past

    def obstacle(self) -> str | None:
        """Why the budget cannot be met."""
        if self.floor <= self.budget:
            return None
        parts = {
            "present files": self.present,
            "snapshots, forks and running commands": self.held,
            "the catalog and the vault's other files": self.overhead,
        }
        takers = "; ".join(f"{name} take {format_size(n)}" for name, n in parts.items() if n)
        cure = "Delete snapshots (`bvfs snapshot list --sizes`) or files" if self.held else ""
        return (
            f"The budget of {format_size(self.budget)} cannot be met, so it erases nothing: "
            f"{takers}. {cure or 'Delete files'}, or raise `bvfs config budget`"
        )


def survey(
    reader: Reader,
    patterns: list[str] | None,
    budget: int,
    overhead: int = 0,
    catalog: int = 0,
    check_in: Callable[[], None] = lambda: None,
) -> Outlook:
    """Of the `overhead`, `catalog` bytes are taken to shrink in step with the versions.

    A byte is freed with the last version that needs it, so it is counted for the one that stays
    longest: the versions are gone through from the present back.
    """
    rows = reader.rows
    with closing(DiskSet()) as losable, closing(DiskSet()) as order, closing(DiskSet()) as seen:
        needed = NeededBytes(reader, cast(set[bytes], seen), _INDEX_BYTES)

        def cost(manifest: bytes) -> int:
            check_in()
            return needed.add(manifest)

        head, count = rows.head(), 0
        for kind, only in (_SCRATCH, Scratch(rows, patterns)), (_WORK, None):
            policy = Policy(upto=head, whole_moments=True, scratch_only=only)
            with planning(rows, b"/", policy, check_in) as plan:
                for version in (each for loss in plan.losses() for each in loss.versions):
                    if version.content and losable.add(key := _key(version)):
                        age = LIVE - _needed_until(rows, version)
                        order.update([kind + age.to_bytes(8) + key + version.content.manifest])
                        count += 1
        kept = {True: 0, False: 0}
        for is_present in kept:
            for version in scans.versions(rows):
                may_count = version.content and _key(version) not in losable
                if may_count and version.content and _is_present(rows, version) == is_present:
                    kept[is_present] += cost(version.content.manifest)
        share = catalog // max(scans.store_totals(rows)[0], 1)
        outlook = Outlook(budget, kept[True], kept[False], overhead - share * count, 0, head, None)
        room = budget - outlook.floor
        room -= min(budget // HEADROOM, room // 2)
        past, first, versions, size = 0, b"", 0, 0
        for item in order:
            past += (added := cost(item[9 + _KEY_BYTES :]) + share)
            if past > room:
                first, versions, size = first or item, versions + 1, size + added
    outlook = outlook._replace(past=past)
    if outlook.floor <= budget < outlook.needed:
        upto = min(LIVE - int.from_bytes(first[1:9]), head)
        cut = Cut(upto, rows.change(upto).time, first[:1] == _SCRATCH, versions, size)
        return outlook._replace(cut=cut)
    return outlook


def _key(version: Version) -> bytes:
    return version.node + version.number.to_bytes(8)


def _is_present(rows: Rows, version: Version) -> bool:
    node = rows.find_node(version.node)
    return bool(node and node.links and node.version == version.number)


def _needed_until(rows: Rows, version: Version) -> int:
    """A database's log stays for as long as the version of the database that it lay beside."""
    end = latest = _ended(rows, version)
    for stay in groups.databases_ever(rows, version.node):
        if stay.since < end and version.seq < stay.until:
            beside = rows.node(stay.node, min(end, stay.until) - 1)
            if beside.version and groups.may_be_database(
                database := rows.version(stay.node, beside.version)
            ):
                latest = max(latest, _ended(rows, database))
    return latest


def _ended(rows: Rows, version: Version) -> int:
    end = erasing.replaced_at(rows, version)
    return end if end != LIVE or (node := rows.node(version.node)).links else node.since
