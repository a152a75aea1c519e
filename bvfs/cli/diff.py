"""`diff`."""

import os
import sys
from functools import partial
from pathlib import Path
from typing import Any

import click

from bvfs.cli import patch
from bvfs.cli.moments import choose, did_not_exist, relative
from bvfs.cli.options import all_option, json_option, optional_path, vault_option
from bvfs.cli.output import print_json, remark
from bvfs.content.compare import same_bytes
from bvfs.control.places import locate
from bvfs.control.session import Session, open_session
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.chains import node_at
from bvfs.namespace.diff import Comparison, Difference, Side
from bvfs.namespace.fork import enclosing_fork


@click.command()
@optional_path
@click.option("--from", "start", metavar="WHEN", help="In a fork, the fork point by default.")
@click.option("--to", "end", metavar="WHEN", help="Now, by default.")
@click.option("--summary", is_flag=True, help="Only name the files that differ.")
@all_option
@vault_option
@json_option
def diff(
    path: str | None,
    start: str | None,
    end: str | None,
    summary: bool,
    everything: bool,
    vault: Path | None,
    as_json: bool,
) -> None:
    """Show what changed in a file or a tree between two moments."""
    place = locate(path, vault, follow=True)
    with open_session(place.folder) as session:
        rows = session.rows
        session.settle()
        with rows.steady():
            top = paths.canonical(rows, place.path, follow=True)
            if start is None:
                if (fork := enclosing_fork(rows, top)) is None:
                    raise click.UsageError("Give --from WHEN. Only a fork has a default.")
                start = f"@{fork.point}"
            old = choose(rows, start, "From").seq
            new = rows.head() if end is None else choose(rows, end, "To").seq
            differences = differences_between(session, top, old, new, everything)
        if as_json:
            print_json([fields_of(difference) for difference in differences])
        elif not differences:
            remark("Nothing differs")
        else:
            for difference in differences:
                click.echo(line_of(difference)) if summary else _print_patch(session, difference)


def differences_between(
    session: Session, top: bytes, old: int, new: int, everything: bool
) -> list[Difference]:
    rows = session.rows
    sides = [Side(node_at(rows, top, seq), seq) for seq in (old, new)]
    if not any(side.top for side in sides):
        raise did_not_exist(top, "either moment")
    skip = session.skip_below(top, everything)
    found = Comparison(rows, *sides).differences(skip, partial(same_bytes, session.reader))
    return [
        d._replace(path=relative(top, d.path), old_path=relative(top, d.old_path)) for d in found
    ]


def fields_of(difference: Difference) -> dict[str, Any]:
    path, kind, _, _, old_path = difference
    return {"path": path, "change": kind, **({"old_path": old_path} if old_path != path else {})}


def line_of(difference: Difference) -> str:
    names = dict.fromkeys([difference.old_path, difference.path])
    return f"{difference.kind:<8}  {' -> '.join(map(shown, names))}"


def _print_patch(session: Session, difference: Difference) -> None:
    lines = patch.lines(session.reader, difference)
    if sys.stdout.isatty():
        for line in lines:
            click.echo(patch.for_terminal(*line), color=not os.environ.get("NO_COLOR"))
    else:
        sys.stdout.buffer.writelines(text + b"\n" for text, _ in lines)
