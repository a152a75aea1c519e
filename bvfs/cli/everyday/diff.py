"""`bvfs diff`."""

from pathlib import Path

import click

from bvfs.catalog.tables import gaps
from bvfs.cli.shared.differences import print_differences, summary_option
from bvfs.cli.shared.moments import choose
from bvfs.cli.shared.options import all_option, examples, optional_path, vault_json_options
from bvfs.commands.consistency import one_commit
from bvfs.commands.diff import between_versions, differences_between, start_of
from bvfs.control.places import locate
from bvfs.control.session import open_session
from bvfs.namespace import paths


@click.command(
    epilog=examples(
        "bvfs diff --from 10m",
        "bvfs diff plan.md --from yesterday --to 1h",
        "bvfs diff plan.md --versions 1 2",
    )
)
@optional_path
@click.option("--from", "start", metavar="WHEN", help="In a fork, the fork point by default.")
@click.option("--to", "end", metavar="WHEN", help="Now, by default.")
@click.option(
    "--versions", nargs=2, type=int, metavar="A B", help="Of a file, numbered by `bvfs log`."
)
@summary_option
@all_option
@vault_json_options
def diff(
    path: str | None,
    start: str | None,
    end: str | None,
    versions: tuple[int, int] | None,
    summary: bool,
    everything: bool,
    vault: Path | None,
    as_json: bool,
) -> None:
    """Show what changed in a file or a tree between two moments, or two versions."""
    if versions and (start is not None or end is not None):
        raise click.UsageError("Give --versions, or --from and --to, but not both.")
    place = locate(path, vault, follow=True)
    with open_session(place.folder) as session, gaps.refusing_afterwards(session.rows):
        rows = session.rows
        with one_commit(session) as head:
            top = paths.canonical(rows, place.path, follow=True)
            if versions:
                differences, left_out = between_versions(session, top, versions), 0
            elif (start := start_of(rows, top, start)) is None:
                raise click.UsageError(
                    "Give --from WHEN or --versions A B. Only a fork has a default."
                )
            else:
                old = choose(rows, start, "From")
                new = head if end is None else choose(rows, end, "To")
                differences, left_out = differences_between(session, top, old, new, everything)
        print_differences(session, differences, left_out, summary, as_json)
