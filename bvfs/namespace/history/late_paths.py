"""Where work that was done offline makes a time mean a later seq than it does elsewhere."""

from collections.abc import Iterator

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import late_changes
from bvfs.model.operations import Save, SetAttrs, SetXattr, decode, places_in
from bvfs.namespace import paths
from bvfs.namespace.history.moments import Moment


def seqs_below(rows: Rows, top: bytes, moment: Moment) -> dict[bytes, int]:
    """The seq for `top`, and for each path below it that has a later one. Folders come first."""
    late = _late_paths(rows, moment)
    found = {top: max([moment.seq, *(late.get(each, 0) for each in (top, *_above(top)))])}
    for path in sorted(late):
        if path != top and top in (above := [*_above(path)]):
            nearest = next(found[each] for each in above if each in found)
            if late[path] > nearest:
                found[path] = late[path]
    return found


def moment_of(rows: Rows, path: bytes, moment: Moment) -> Moment:
    return Moment(seqs_below(rows, path, moment)[path], moment.time)


def _above(path: bytes) -> Iterator[bytes]:
    while path != b"/":
        yield (path := paths.split(path)[0])


def _late_paths(rows: Rows, moment: Moment) -> dict[bytes, int]:
    seqs = late_changes.made_by(rows, moment.time, moment.seq) if moment.is_time else []
    return {path: seq for seq in seqs for path in _changed_paths(rows, seq)}


def _changed_paths(rows: Rows, seq: int) -> Iterator[bytes]:
    op = decode(rows.change(seq).operation)
    places = places_in(op)
    if isinstance(op, Save | SetAttrs | SetXattr) and not rows.node(op.node).is_folder:
        places += ((entry.parent, entry.name) for entry in rows.entries_of(op.node, seq))
    for parent, name in places:
        if (folder := paths.path_of(rows, parent, seq)) is not None:
            yield paths.join(folder, name)
