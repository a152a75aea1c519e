"""`bvfs rm`."""

import os
import time
from pathlib import Path

import click

from bvfs.cli.shared import operands
from bvfs.cli.shared.options import PATH, dry_run_option, examples, habit_option, vault_json_options
from bvfs.cli.shared.output import counted, print_json, remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.commands.consistency import one_commit
from bvfs.control.session import open_session
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.plans.moves import plan_removal


@click.command(epilog=examples("bvfs rm archive"))
@click.argument("targets", metavar="PATH...", nargs=-1, required=True, type=PATH)
@click.option("-f", "--force", is_flag=True, help="Pass over paths that do not exist.")
@habit_option("-r", "-R", "--recursive")
@dry_run_option
@vault_json_options
def rm(
    targets: tuple[str, ...], force: bool, dry_run: bool, vault: Path | None, as_json: bool
) -> None:
    """Move files or whole trees to the trash."""
    targets = tuple(map(operands.entry_of, targets))
    places = operands.locate_all(targets, vault)
    with (
        open_session(places[0].folder, past=False) as session,
        progress_bar("Removing", " changes") as bar,
    ):
        with one_commit(session) as seq:
            rows, now, process = session.rows, time.time_ns(), os.getpid()
            tops = [
                operands.source_path(rows, place, typed)
                for typed, place in zip(targets, places, strict=True)
                if not force or paths.find(rows, paths.canonical(rows, place.path))
            ]
            unlinks = [each for top in tops for each in plan_removal(rows, seq, top, now, process)]
        plan = list(dict.fromkeys(unlinks))  # One path may lie inside another.
        if not dry_run:
            session.carry_out(plan, bar)
    removed = [places[0].outside(top) for top in tops]
    if as_json:
        print_json({"paths": removed, "removed": len(plan), "dry_run": dry_run})
    elif dry_run:
        for path in removed:
            click.echo(f"Would remove {shown(path)}")
        click.echo(f"That is {counted(len(plan), 'name')} in all")
    elif len(plan) > len(tops):
        remark(f"Moved {counted(len(plan), 'name')} to the trash. `bvfs restore` brings them back")
