"""`bvfs cat`."""

import sys
from pathlib import Path

import click

from bvfs.catalog.rows import Rows, require_content
from bvfs.cli.shared.moments import choose, refuse_both, version_option
from bvfs.cli.shared.options import at_option, examples, path_argument, vault_json_options
from bvfs.cli.shared.output import print_json_content
from bvfs.commands.log import file_content, require_at
from bvfs.control.places import locate
from bvfs.control.session import open_session
from bvfs.model.records import Content
from bvfs.namespace import paths
from bvfs.namespace.history import moments, version_log


@click.command(epilog=examples("bvfs cat plan.md --version 1"))
@path_argument
@version_option
@at_option
@vault_json_options
def cat(path: str, number: int | None, when: str | None, vault: Path | None, as_json: bool) -> None:
    """Print a file's content, as it is or as it was."""
    refuse_both(number, when)
    place = locate(path, vault, follow=when is None)
    with open_session(place.folder, past=(number, when) != (None, None)) as session:
        session.settle()
        with session.rows.steady():
            content = _content(session.rows, place.path, number, when)
        pieces = session.reader.stream(content)
        if as_json:
            return print_json_content(content.size, pieces)
        sys.stdout.buffer.writelines(pieces)


def _content(rows: Rows, path: bytes, number: int | None, when: str | None) -> Content:
    moment = None if when is None else choose(rows, when)
    path = paths.canonical(rows, path, moment.seq if moment else rows.head(), follow=True)
    moment = moment and moments.moment_of(rows, path, moment)
    if number is not None:
        return require_content(version_log.numbered(rows, path, number))
    return file_content(rows, path, require_at(rows, path, moment))
