"""`bvfs merge`."""

import errno
from pathlib import Path

import click

from bvfs.cli.shared.options import PATH, all_option, dry_run_option, examples, vault_json_options
from bvfs.cli.shared.output import counted, mention_left_out, print_json, remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.commands.consistency import one_commit
from bvfs.commands.merge import ForkMerge
from bvfs.control.places import locate
from bvfs.control.session import open_session
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.namespace import paths


@click.command(epilog=examples("bvfs merge attempt --dry-run", "bvfs merge attempt"))
@click.argument("new", type=PATH)
@click.option("--markers", is_flag=True, help="Merge despite conflicts, and mark them in the text.")
@all_option
@dry_run_option
@vault_json_options
def merge(
    new: str, markers: bool, everything: bool, dry_run: bool, vault: Path | None, as_json: bool
) -> None:
    """Bring the changes of the fork NEW to its origin. On conflict, change nothing."""
    place = locate(new, vault, follow=True)
    with open_session(place.folder) as session, progress_bar("Merging", " changes") as progress:
        with one_commit(session, open_files=True) as seq:
            path = paths.canonical(session.rows, place.path, seq, follow=True)
            planned = ForkMerge(session, path, everything)
        report = planned.run(markers, dry_run, progress)
    origin = place.outside(planned.origin)
    if as_json:
        print_json({"origin": origin, **report._asdict()})
    else:
        for each in report.changes:
            click.echo(f"{each['change']:<8}  {shown(each['path'])}")
        for each in report.conflicts:
            click.echo(f"conflict  {shown(each['path'] or b'.')}: {each['reason']}")
        mention_left_out(report.left_out, "Give --all to include")
    if in_conflict := {each["path"] for each in report.conflicts}:
        raise _in_conflict(origin, len(in_conflict), marked=report.merged)
    if not as_json:
        verb = "Would merge" if dry_run else "Merged"
        remark(f"{verb} {counted(len(report.changes), 'change')} into {shown(origin)}")


def _in_conflict(origin: bytes, count: int, *, marked: bool) -> BvfsError:
    conflicts = counted(count, "conflict")
    if marked:
        cause, next_step = f"Merged into {shown(origin)}, with {conflicts}", "Resolve them there"
    else:
        cause = f"The merge has {conflicts}, and {shown(origin)} is unchanged"
        next_step = "Make the two sides agree, or merge with --markers"
    return BvfsError(errno.EAGAIN, cause, next_step)
