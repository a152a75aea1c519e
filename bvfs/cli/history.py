"""`log`, `cat` and `watch`."""

import select
import sys
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from pathlib import Path

import click

from bvfs.catalog import past
from bvfs.catalog.rows import Rows, require_content
from bvfs.cli.moments import choose, refuse_both, version_option
from bvfs.cli.options import (
    at_option,
    json_option,
    optional_path,
    path_argument,
    vault_option,
)
from bvfs.cli.output import print_json, print_json_content, remark
from bvfs.commands.consistency import one_seq
from bvfs.commands.log import (
    chain_of,
    event_fields,
    events_below,
    file_content,
    kept_versions,
    require_at,
    version_fields,
)
from bvfs.control.places import locate
from bvfs.control.session import open_session
from bvfs.model.records import Content
from bvfs.model.text import shown
from bvfs.model.units import format_size, format_time
from bvfs.namespace import paths
from bvfs.namespace.history import late_paths, version_log
from bvfs.namespace.history.events import Event, Events
from bvfs.namespace.labels import app_data
from bvfs.protocol.replica_state import final_seq

_POLL_MILLISECONDS = 100


@click.command()
@optional_path
@click.option("-n", "--limit", type=click.IntRange(min=1, max=2**31), help="Show only this many.")
@vault_option
@json_option
def log(path: str | None, limit: int | None, vault: Path | None, as_json: bool) -> None:
    """List a file's versions, or the changes under a folder, newest first."""
    place = locate(path, vault, follow=True)
    with open_session(place.folder) as session, one_seq(session) as head:
        rows = session.rows
        with rows.steady():
            top = paths.canonical(rows, place.path, follow=True)
            chain = chain_of(rows, top)
            versions = kept_versions(rows, chain)
        if versions is None:
            _print_events(islice(events_below(rows, top, chain, head), limit), as_json)
        else:
            _print_versions(rows, versions[:limit], as_json)


def _print_versions(rows: Rows, versions: list[version_log.Numbered], as_json: bool) -> None:
    if as_json:
        return print_json(
            [
                version_fields(each) | {"app_data": app_data.of_version(rows, each.version)}
                for each in versions
            ]
        )
    for number, version in versions:
        when = f"{format_time(version.time)}  {f'@{version.seq}':<8}"
        branch = f" ({shown(version.branch)})" if version.branch else ""
        size = format_size(version.size)
        click.echo(f"{number:>4}  {when} {size:>10}  {shown(version.author)}{branch}")


def _print_events(events: Iterable[Event], as_json: bool) -> None:
    if as_json:
        return print_json([event_fields(event) for event in events])
    for event in events:
        click.echo(_event_line(event))


def _event_line(event: Event) -> str:
    change, kind, path, old_path = event
    names = " -> ".join(shown(each or b".") for each in dict.fromkeys([old_path, path]))
    when = f"{format_time(change.time)}  {f'@{change.seq}':<8}"
    return f"{when} {shown(change.author)}  {kind:<10}  {names}"


@click.command()
@path_argument
@version_option
@at_option
@vault_option
@json_option
def cat(path: str, number: int | None, when: str | None, vault: Path | None, as_json: bool) -> None:
    """Print a file's content, as it is or as it was."""
    refuse_both(number, when)
    place = locate(path, vault, follow=when is None)
    with open_session(place.folder) as session:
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
    moment = moment and late_paths.moment_of(rows, path, moment)
    if number is not None:
        return require_content(version_log.numbered(rows, path, number))
    return file_content(rows, path, require_at(rows, path, moment))


@click.command()
@optional_path
@vault_option
@json_option
def watch(path: str | None, vault: Path | None, as_json: bool) -> None:
    """Print changes as they are committed, until interrupted. JSON is one object a line."""
    place = locate(path, vault, follow=True)
    # Settling may take up an unmounted vault, which must not stay held.
    with open_session(place.folder) as session:
        seen = min(session.settle(), final_seq(session.rows))
    with open_session(place.folder) as session:
        rows = session.rows
        top = paths.canonical(rows, place.path, follow=True)
        node, (folder, name) = paths.require(rows, top), paths.split(top)
        events = Events(rows, top if node.is_folder else folder)
        remark(f"Watching {shown(top)} from @{seen}")
        reader_gone = select.poll()
        reader_gone.register(sys.stdout, select.POLLERR)
        with suppress(KeyboardInterrupt):
            while not reader_gone.poll(_POLL_MILLISECONDS):
                after, seen = seen, final_seq(rows)
                for event in events.of(past.changes_between(rows, after, seen)):
                    if not node.is_folder and name not in (event.path, event.old_path):
                        continue
                    if as_json:
                        print_json(event_fields(event))
                    else:
                        click.echo(_event_line(event))
