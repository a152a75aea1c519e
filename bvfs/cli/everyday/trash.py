"""`bvfs trash`."""

from pathlib import Path

import click

from bvfs.cli.shared.erasing import erase
from bvfs.cli.shared.options import (
    all_option,
    as_age,
    confirm_options,
    examples,
    optional_path,
    vault_json_options,
)
from bvfs.cli.shared.output import mention_left_out, print_json, remark
from bvfs.control.places import locate
from bvfs.control.session import open_session
from bvfs.model.text import shown
from bvfs.model.units import format_size, format_time
from bvfs.namespace import paths
from bvfs.namespace.history import removals
from bvfs.namespace.history.change_times import Timeline
from bvfs.namespace.history.trash import below
from bvfs.namespace.plans.pruning import Policy


@click.group(epilog=examples("bvfs trash list"))
def trash() -> None:
    """List or erase deleted files. `bvfs restore PATH` brings one back."""


@trash.command("list", epilog=examples("bvfs trash list reports"))
@optional_path
@all_option
@vault_json_options
def list_trash(path: str | None, everything: bool, vault: Path | None, as_json: bool) -> None:
    """List the deleted files and empty folders under a folder, latest first."""
    place = locate(path, vault, follow=True)
    with open_session(place.folder) as session:
        rows = session.rows
        session.settle()
        with rows.steady():
            top = paths.canonical(rows, place.path, follow=True)
            files = list(below(rows, top, skip := session.skip_below(top, everything)))
            items = sorted([*files, *removals.empty_folders(rows, top, skip)], key=lambda i: -i.seq)
            dated = Timeline(rows).dated
            found = [
                (
                    paths.relative(top, path) + b"/" * node.is_folder,
                    dated(rows.change(seq)),
                    0 if node.is_folder else node.size,
                )
                for path, node, seq in items
            ]
            left_out = 0 if everything else sum(1 for _ in below(rows, top)) - len(files)
    mention_left_out(left_out)
    if as_json:
        return print_json(
            [
                {"path": name, "time": format_time(c.time, exact=True), "seq": c.seq, "size": size}
                for name, c, size in found
            ]
        )
    for name, change, size in found:
        click.echo(f"{format_time(change.time)} {format_size(size):>10}  {shown(name)}")
    if not found:
        remark("The trash holds nothing else" if left_out else "The trash is empty")


@trash.command(epilog=examples("bvfs trash purge --older-than 30d"))
@optional_path
@click.option("--older-than", callback=as_age, metavar="AGE", help="Only what was deleted before.")
@confirm_options
@vault_json_options
def purge(
    path: str | None, older_than: int | None, dry_run: bool, vault: Path | None, as_json: bool
) -> None:
    """Erase deleted files, with all their versions that no snapshot has."""
    policy = Policy(deleted_only=True)
    erase(locate(path, vault), policy, older_than, dry_run, as_json)
