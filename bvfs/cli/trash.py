"""`trash`."""

from pathlib import Path

import click

from bvfs.cli.erasing import purge
from bvfs.cli.left_out import mention_left_out
from bvfs.cli.options import all_option, json_option, optional_path, vault_option
from bvfs.cli.output import print_json, remark
from bvfs.control.places import locate
from bvfs.control.session import open_session
from bvfs.model.text import shown
from bvfs.model.units import format_size, format_time
from bvfs.namespace import paths
from bvfs.namespace.history.change_times import Timeline
from bvfs.namespace.history.trash import below


@click.group()
def trash() -> None:
    """Deleted files. `bvfs restore PATH` brings one back."""


trash.add_command(purge)


@trash.command("list")
@optional_path
@all_option
@vault_option
@json_option
def list_trash(path: str | None, everything: bool, vault: Path | None, as_json: bool) -> None:
    """List the deleted files under a folder, latest first."""
    place = locate(path, vault, follow=True)
    with open_session(place.folder) as session:
        rows = session.rows
        session.settle()
        with rows.steady():
            top = paths.canonical(rows, place.path, follow=True)
            items = sorted(
                below(rows, top, session.skip_below(top, everything)), key=lambda i: -i.seq
            )
            dated = Timeline(rows).dated
            found = [
                (paths.relative(top, i.path), dated(rows.change(i.seq)), i.node.size) for i in items
            ]
            left_out = 0 if everything else sum(1 for _ in below(rows, top)) - len(items)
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
