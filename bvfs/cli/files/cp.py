"""`bvfs cp`."""

import time
from pathlib import Path

import click

from bvfs.catalog.rows import Rows
from bvfs.cli.shared import operands
from bvfs.cli.shared.options import dry_run_option, examples, habit_option, vault_json_options
from bvfs.cli.shared.progress import progress_bar
from bvfs.commands.consistency import capture, one_commit
from bvfs.commands.user import this_user
from bvfs.control.places import VaultPath
from bvfs.control.session import open_session
from bvfs.model.operations import Operation, loses_content
from bvfs.namespace import paths
from bvfs.namespace.plans.copy import plan_copy


def _lost_paths(rows: Rows, place: VaultPath, seq: int, plan: list[Operation]) -> list[bytes]:
    nodes = dict.fromkeys(filter(None, map(loses_content, plan)))
    return [place.outside(paths.path_of(rows, node, seq) or b"/") for node in nodes]


@click.command(epilog=examples("bvfs cp reports reports-copy"))
@operands.sources_argument
@operands.target_argument
@habit_option("-r", "-R", "-a")
@dry_run_option
@vault_json_options
def cp(
    sources: tuple[str, ...], target: str, dry_run: bool, vault: Path | None, as_json: bool
) -> None:
    """Copy files or trees within a vault, as `cp -a` would, without copying their bytes."""
    *_, place = places = operands.locate_all((*sources, target), vault)
    done, lost = [], []
    with (
        open_session(place.folder, past=False) as session,
        progress_bar("Copying", " changes") as progress,
    ):
        rows = session.rows
        with one_commit(session) as seq:
            routes = list(operands.routes_of(rows, places, sources, target))
        if not dry_run:
            capture(session, [source for source, _ in routes], seq)
        for source, landing in routes:
            with rows.steady():
                seq = rows.head()
                if paths.require(rows, source).is_file:
                    landing = operands.through_link(rows, landing)
                plan = plan_copy(rows, seq, source, landing, this_user(), time.time_ns())
                lost += _lost_paths(rows, place, seq, plan)
            done.append({"from": place.outside(source), "to": place.outside(landing)})
            if not dry_run:
                session.carry_out(plan, progress)
    operands.print_routes("copy", done, lost, dry_run, as_json)
