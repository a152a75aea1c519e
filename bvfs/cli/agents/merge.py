"""`bvfs merge`."""

import errno
from pathlib import Path

import click

from bvfs.cli.shared.options import PATH, dry_run_option, examples, vault_json_options
from bvfs.cli.shared.output import counted, mention_left_out, print_json, remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.commands.consistency import one_commit
from bvfs.commands.merge import ForkMerge
from bvfs.control.places import locate
from bvfs.control.session import open_session
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.groups import GIT


@click.command(
    epilog=examples(
        "bvfs merge attempt --dry-run", "bvfs merge attempt", "bvfs merge attempt --update"
    )
)
@click.argument("new", type=PATH)
@click.option("--markers", is_flag=True, help="Merge despite conflicts, and mark them in the text.")
@click.option("--update", is_flag=True, help="Bring the origin's changes into the fork instead.")
@click.option("--all", "everything", is_flag=True, help="Include scratch.")
@dry_run_option
@vault_json_options
def merge(
    new: str,
    markers: bool,
    update: bool,
    everything: bool,
    dry_run: bool,
    vault: Path | None,
    as_json: bool,
) -> None:
    """Bring the changes of the fork NEW to its origin. On conflict, change nothing.

    Commits come over as git branches. Hooks, config and the rest of a .git never do.
    """
    place = locate(new, vault, follow=True)
    with open_session(place.folder) as session, progress_bar("Merging", " changes") as progress:
        with one_commit(session, open_files=True) as seq:
            path = paths.canonical(session.rows, place.path, seq, follow=True)
            planned = ForkMerge(session, path, everything, update=update)
        report = planned.run(markers, dry_run, progress)
    origin = place.outside(planned.origin)
    changed = place.outside(path) if update else origin
    if as_json:
        print_json({"origin": origin, **report._asdict()})
    else:
        for each in report.changes:
            click.echo(f"{each['change']:<8}  {shown(each['path'])}")
        for each in report.conflicts:
            click.echo(f"conflict  {shown(each['path'] or b'.')}: {each['reason']}")
        for each in report.branches:
            click.echo(f"branch    {_branch_line(**each)}")
        for each in report.left_behind:
            remark(f"Left {shown(each['path'])} behind: {each['reason']}")
        mention_left_out(report.left_out, "Give --all to include", "scratch")
    if in_conflict := {each["path"] for each in report.conflicts}:
        raise _in_conflict(changed, len(in_conflict), marked=report.merged)
    if not as_json:
        verb = "Would merge" if dry_run else "Merged"
        what = counted(len(report.changes), "change")
        if count := len(report.branches):
            what += f" and {count:,} git branch{'' if count == 1 else 'es'}"
        remark(f"{verb} {what} into {shown(changed)}")


def _branch_line(repository: bytes, branch: bytes, source: bytes, commit: bytes) -> str:
    where = "" if repository == GIT else f" in {shown(repository)}"
    return f"{shown(branch)}{where}: the commits of {shown(source)}, up to {commit[:8].decode()}"


def _in_conflict(changed: bytes, count: int, *, marked: bool) -> BvfsError:
    conflicts = counted(count, "conflict")
    if marked:
        cause, next_step = f"Merged into {shown(changed)}, with {conflicts}", "Resolve them there"
    else:
        cause = f"The merge has {conflicts}, and {shown(changed)} is unchanged"
        next_step = "Make the two sides agree, or merge with --markers"
    return BvfsError(errno.EAGAIN, cause, next_step)
