"""`bvfs show`."""

from pathlib import Path

import click

from bvfs.cli.shared.differences import print_differences, summary_option
from bvfs.cli.shared.options import all_option, examples, optional_path, vault_json_options
from bvfs.cli.shared.output import remark
from bvfs.commands.consistency import one_commit
from bvfs.commands.timeline import heading_of, require_patch, shown_by
from bvfs.control.places import locate
from bvfs.control.session import open_session
from bvfs.namespace import paths
from bvfs.namespace.history import effects


@click.command(epilog=examples("bvfs show 3f9a", "bvfs show 3f9a plan.md --summary"))
@click.argument("activity", metavar="ID")
@optional_path
@summary_option
@all_option
@vault_json_options
def show(
    activity: str,
    path: str | None,
    summary: bool,
    everything: bool,
    vault: Path | None,
    as_json: bool,
) -> None:
    """Show what one activity of the timeline changed, as a patch.

    The first four digits of its ID are enough, unless another starts with them too.
    """
    place = locate(path, vault, follow=True)
    with open_session(place.folder) as session:
        with one_commit(session):
            top = paths.canonical(session.rows, place.path, follow=True)
            found = effects.find(session.rows, activity)
            differences, left_out = shown_by(session, found, top, everything)
            if not (summary or as_json):
                require_patch(session, found, differences)
            remark(heading_of(session.rows, found))
        print_differences(session, differences, left_out, summary, as_json)
