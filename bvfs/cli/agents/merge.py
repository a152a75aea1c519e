"""`bvfs merge`."""

import errno
from pathlib import Path

import click

from bvfs.cli.shared.options import PATH, all_option, dry_run_option, examples, vault_json_options
from bvfs.cli.shared.output import counted, mention_left_out, print_json, remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.commands.consistency import one_commit
from bvfs.commands.merge import apply_merge, plan_merge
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
            plan = plan_merge(session, seq, path, everything)
            left_out = plan.left_out()
        mergeable = markers or not plan.conflicts
        if mergeable and not dry_run:
            apply_merge(session, plan, progress)
    origin = place.outside(plan.origin_path)
    changes = plan.changes() if mergeable else []
    if as_json:
        print_json(
            {
                "origin": origin,
                "merged": mergeable and not dry_run,
                "changes": [{"path": path, "change": kind} for path, kind in changes],
                "conflicts": [conflict._asdict() for conflict in plan.conflicts],
                "left_out": left_out,
            }
        )
    else:
        for path, kind in changes:
            click.echo(f"{kind:<8}  {shown(path)}")
        for path, reason in plan.conflicts:
            click.echo(f"conflict  {shown(path or b'.')}: {reason}")
        mention_left_out(left_out, "Give --all to include")
    if plan.conflicts:
        raise _in_conflict(origin, len(dict(plan.conflicts)), marked=markers and not dry_run)
    if not as_json:
        verb = "Would merge" if dry_run else "Merged"
        remark(f"{verb} {counted(len(changes), 'change')} into {shown(origin)}")


def _in_conflict(origin: bytes, count: int, *, marked: bool) -> BvfsError:
    conflicts = counted(count, "conflict")
    if marked:
        cause, next_step = f"Merged into {shown(origin)}, with {conflicts}", "Resolve them there"
    else:
        cause = f"The merge has {conflicts}, and {shown(origin)} is unchanged"
        next_step = "Make the two sides agree, or merge with --markers"
    return BvfsError(errno.EAGAIN, cause, next_step)
