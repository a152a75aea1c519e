"""`bvfs forks`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from bvfs.catalog.tables import forks as fork_rows
from bvfs.cli.shared.options import examples, optional_path, vault_json_options
from bvfs.cli.shared.output import print_records, remark
from bvfs.commands.consistency import one_commit
from bvfs.control.places import VaultPath, locate
from bvfs.control.session import Session, open_session
from bvfs.model.containment import is_within
from bvfs.model.text import as_text
from bvfs.model.units import format_time
from bvfs.namespace import paths
from bvfs.namespace.history.change_times import Timeline
from bvfs.namespace.plans.merge.kin import Kin


@click.command(epilog=examples("bvfs forks", "bvfs forks project --json"))
@optional_path
@vault_json_options
def forks(path: str | None, vault: Path | None, as_json: bool) -> None:
    """List forks, and how many of their files are yet to be merged.

    A fork is listed if it or its origin lies in PATH, or holds PATH.
    """
    place = locate(path, vault, follow=True)
    with open_session(place.folder) as session, one_commit(session) as seq:
        top = paths.canonical(session.rows, place.path, seq, follow=True)
        paths.require(session.rows, top, seq)
        records = list(_records(session, seq, place, top, exact=as_json))
    print_records(records, as_json)
    if not records and not as_json:
        remark("No forks")


def _records(
    session: Session, seq: int, place: VaultPath, top: bytes, *, exact: bool
) -> Iterator[dict[str, Any]]:
    rows = session.rows

    def is_near(path: bytes | None) -> bool:
        return path is not None and (is_within(path, top) or is_within(top, path))

    for fork in sorted(fork_rows.existing(rows), key=lambda fork: fork.point):
        kin, path = Kin(rows, seq, fork), paths.path_of(rows, fork.node, seq)
        if path and (is_near(path) or is_near(kin.origin_path)):
            yield {
                "name": fork.branch,
                "path": as_text(place.outside(path)),
                "origin": kin.origin_path and as_text(place.outside(kin.origin_path)),
                "time": format_time(Timeline(rows).time_of(fork.point), exact=exact),
                "changes": kin.unmerged(session.skip_below(kin.origin_path or path)),
            }
