"""The nodes that were one file, each put in the place of the last by a save or a restore.

Only what operations say counts. Names and times are no evidence, since a share goes this way.
"""

from collections.abc import Callable

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.operations import Succession, decode, succession_in
from bvfs.model.records import Entry
from bvfs.namespace.history import chains


def latest(rows: Rows, node: NodeId, seq: int) -> NodeId:
    """The node that now stands for the file that this one was at `seq`."""
    successions = sorted(_successions(rows, node).items())
    before = [each for at, each in successions if at <= seq and node in each]
    if before and before[-1].old == node:  # It was only a backup then, whatever it became later.
        return node
    for at, (old, new) in successions:
        if at > seq and old == node:
            node = new
    return node


def displaced(
    rows: Rows, node: NodeId, seq: int, leaves: Callable[[Entry], bool] = lambda _: False
) -> NodeId | None:
    """The node that a restore of this one takes over from. None while that is still in use."""
    last = latest(rows, node, seq)
    names = rows.entries_of(last)
    return last if all(leaves(name) or chains.entry_aside(rows, name) for name in names) else None


def _successions(rows: Rows, node: NodeId) -> dict[int, Succession]:
    """By seq, all that happened under the names of this node and of its relatives."""
    found: dict[int, Succession] = {}
    partners: dict[NodeId, set[NodeId]] = {}
    relatives, waiting, places = {node}, [node], set()
    while waiting:
        relative = waiting.pop()
        for name in past.entries_ever(rows, relative):
            if (place := (name.parent, name.name)) in places:
                continue
            places.add(place)
            holders = past.holders(rows, *place)
            for seq in {seq for each in holders for seq in (each.since, each.until)} - {LIVE}:
                change = rows.change(seq)
                if change.seq == seq and (succession := succession_in(decode(change.operation))):
                    old, new = found[seq] = succession
                    partners.setdefault(old, set()).add(new)
                    partners.setdefault(new, set()).add(old)
                    if (old in relatives) != (new in relatives):
                        waiting += {old, new} - relatives
                        relatives.update(succession)
        waiting += partners.get(relative, set()) - relatives
        relatives |= partners.get(relative, set())
    return found
