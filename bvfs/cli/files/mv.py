"""`bvfs mv`."""

import time
from pathlib import Path

import click

from bvfs.cli.shared import operands
from bvfs.cli.shared.options import dry_run_option, examples, vault_json_options
from bvfs.commands.consistency import one_commit
from bvfs.control.session import open_session
from bvfs.namespace.plans.moves import plan_move


@click.command(epilog=examples("bvfs mv reports-copy archive"))
@operands.sources_argument
@operands.target_argument
@dry_run_option
@vault_json_options
def mv(
    sources: tuple[str, ...], target: str, dry_run: bool, vault: Path | None, as_json: bool
) -> None:
    """Move or rename files or trees within a vault."""
    sources = tuple(map(operands.entry_of, sources))
    *_, place = places = operands.locate_all((*sources, target), vault)
    done, lost = [], []
    with open_session(place.folder, past=False) as session:
        rows = session.rows
        with one_commit(session):
            routes = list(operands.routes_of(rows, places, sources, target))
        for source, landing in routes:
            with rows.steady():
                rename = plan_move(rows, rows.head(), source, landing, time.time_ns())
            done.append({"from": place.outside(source), "to": place.outside(landing)})
            lost += [place.outside(landing)] if rename.other else []
            if not dry_run:
                session.carry_out([rename])
    operands.print_routes("move", done, lost, dry_run, as_json)
