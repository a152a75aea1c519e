"""`bvfs fork`."""

import time
from pathlib import Path

import click

from bvfs.catalog.tables import forks
from bvfs.cli.shared import operands
from bvfs.cli.shared.options import PATH, examples, path_argument, vault_json_options
from bvfs.cli.shared.output import counted, print_result, remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.commands.consistency import one_commit
from bvfs.commands.held_bytes import held_bytes
from bvfs.commands.user import this_user
from bvfs.content.coding import Bytes
from bvfs.control.places import VaultPath
from bvfs.control.session import Session, open_session
from bvfs.model.errors import BvfsError
from bvfs.model.records import Content
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.plans.fork import plan_fork
from bvfs.namespace.pointers import Pointer, pointers
from bvfs.protocol.replica_state import refuse_guest

_POINTERS_SHOWN = 10


@click.command(epilog=examples("bvfs fork project attempt"))
@path_argument
@click.argument("new", type=PATH)
@vault_json_options
def fork(path: str, new: str, vault: Path | None, as_json: bool) -> None:
    """Make NEW a writable copy of a folder, which `bvfs merge` can bring back."""
    origin, place = operands.locate_all((path, new), vault)
    with open_session(place.folder) as session, progress_bar("Forking", " changes") as progress:
        rows = session.rows
        refuse_guest(rows, "fork")
        with one_commit(session, open_files=True) as seq:
            source = paths.canonical(rows, origin.path, seq, follow=True)
            target = paths.canonical(rows, place.path, seq)
            plan = plan_fork(rows, seq, source, target, this_user(), time.time_ns())
            others = [paths.path_of(rows, each.node, seq) for each in forks.existing(rows)]
        seq = session.carry_out(plan, progress)
        with rows.steady():
            stale = _pointing_back(session, place, source, target)
    left_out = sorted(inside for other in others if (inside := paths.below(source, other)))
    source, target = origin.outside(source), place.outside(target)
    fields = {
        "path": target,
        "origin": source,
        "seq": seq,
        "forks_left_out": left_out,
        "points_at_origin": [each._asdict() for each in stale],
    }
    print_result(as_json, fields, f"Forked {shown(source)} to {shown(target)}")
    if left_out and not as_json:
        remark(f"Left out {counted(len(left_out), 'other fork')}, such as {shown(left_out[0])}")
    if stale and not as_json:
        remark("These still point at the origin, so using them in the fork reads or changes it:")
        for each in stale[:_POINTERS_SHOWN]:
            remark(f"  {shown(each.path)} ({each.kind})")
        if stale[_POINTERS_SHOWN:]:
            remark(f"  and {len(stale) - _POINTERS_SHOWN:,} more, which --json lists")
        remark("Make them again in the fork, or work in `bvfs exec --sandbox`")


def _pointing_back(session: Session, place: VaultPath, source: bytes, fork: bytes) -> list[Pointer]:
    """Programs know the origin by its path in a mount. With --vault, that path is not known."""
    rows = session.rows
    if place.mount is None or (top := paths.find(rows, fork)) is None:
        return []
    known_as = place.outside(source), place.outside(fork)
    may_fetch = session.settings.is_replica and session.holder().status()["online"]

    def read(content: Content) -> list[Bytes]:
        nonlocal may_fetch
        try:
            return [
                *(session.reader.stream(content) if may_fetch else held_bytes(session, content))
            ]
        except BvfsError:
            may_fetch = False  # A silent server is not waited for twice.
            raise

    return pointers(rows, rows.head(), top, *known_as, read)
