"""`bvfs watch`."""

import select
import sys
from contextlib import suppress
from pathlib import Path

import click

from bvfs.catalog import past
from bvfs.catalog.tables import journal
from bvfs.cli.shared.options import examples, optional_path, vault_json_options
from bvfs.cli.shared.output import print_json, remark
from bvfs.commands.log import event_fields, event_line
from bvfs.control.places import locate
from bvfs.control.session import open_session
from bvfs.model.records import Change
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.history.events import Events
from bvfs.protocol.replica_state import final_seq

_POLL_MILLISECONDS = 100


def _noting_losses(change: Change) -> Change:
    if known := journal.forgotten(change):
        remark(f"The changes @{known.first} to @{change.seq} are gone: they were pruned")
    return change


@click.command(epilog=examples("bvfs watch reports --json"))
@optional_path
@vault_json_options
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
                changes = map(_noting_losses, past.changes_between(rows, after, seen))
                for event in events.of(changes):
                    if not node.is_folder and name not in (event.path, event.old_path):
                        continue
                    if as_json:
                        print_json(event_fields(rows, event))
                    else:
                        click.echo(event_line(rows, event))
