"""`bvfs fork`."""

import time
from pathlib import Path

import click

from bvfs.cli.shared import operands
from bvfs.cli.shared.options import PATH, examples, path_argument, vault_json_options
from bvfs.cli.shared.output import print_result
from bvfs.cli.shared.progress import progress_bar
from bvfs.commands.consistency import one_commit
from bvfs.commands.user import this_user
from bvfs.control.session import open_session
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.plans.fork import plan_fork


@click.command(epilog=examples("bvfs fork project attempt"))
@path_argument
@click.argument("new", type=PATH)
@vault_json_options
def fork(path: str, new: str, vault: Path | None, as_json: bool) -> None:
    """Make NEW a writable copy of a folder, which `bvfs merge` can bring back."""
    origin, place = operands.locate_all((path, new), vault)
    with open_session(place.folder) as session, progress_bar("Forking", " changes") as progress:
        rows = session.rows
        with one_commit(session, open_files=True) as seq:
            source = paths.canonical(rows, origin.path, seq, follow=True)
            target = paths.canonical(rows, place.path, seq)
            plan = plan_fork(rows, seq, source, target, this_user(), time.time_ns())
        seq = session.carry_out(plan, progress)
    source, target = origin.outside(source), place.outside(target)
    fields = {"path": target, "origin": source, "seq": seq}
    print_result(as_json, fields, f"Forked {shown(source)} to {shown(target)}")
