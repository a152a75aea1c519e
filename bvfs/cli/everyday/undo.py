"""`bvfs undo`."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from bvfs.cli.shared.moments import mention_dead_folder
from bvfs.cli.shared.options import PATH, dry_run_option, examples, vault_json_options
from bvfs.cli.shared.output import counted, print_json, remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.commands.consistency import one_commit
from bvfs.commands.timeline import INCOMPLETE, short
from bvfs.commands.undo import ActivityUndo, UndoReport, latest
from bvfs.control.places import VaultPath, locate
from bvfs.control.session import open_session
from bvfs.model.activities import SHORT_DIGITS, Activity, spelled
from bvfs.model.errors import AboutPath, BvfsError, Refused
from bvfs.model.text import shown
from bvfs.namespace import git, paths
from bvfs.namespace.history import effects

_LISTED = 40


@click.command(epilog=examples("bvfs undo --dry-run", "bvfs undo 3f9a --only reports"))
@click.argument("activity", metavar="[ID]", required=False)
@click.option("--only", multiple=True, type=PATH, metavar="PATH", help="Take back only this path.")
@click.option("--markers", is_flag=True, help="Undo despite conflicts, and mark them in the text.")
@dry_run_option
@vault_json_options
def undo(
    activity: str | None,
    only: tuple[str, ...],
    markers: bool,
    dry_run: bool,
    vault: Path | None,
    as_json: bool,
) -> None:
    """Take back one command's changes, and keep all other work.

    ID comes from `bvfs timeline`. Without it, this is your latest activity under the current folder
    that is not yet undone. On conflict, nothing changes.
    """
    place, wanted = locate(None, vault), [locate(path, vault) for path in only]
    if any(each.folder.path != place.folder.path for each in wanted):
        cause = "A path of --only is in another vault than the current folder"
        raise BvfsError(errno.EXDEV, cause, "Run the command in that vault")
    with (
        _errors_seen_from(place),
        open_session(place.folder) as session,
        progress_bar("Undoing", " changes") as progress,
    ):
        with one_commit(session, open_files=True) as seq:
            tops = [paths.canonical(session.rows, each.path, seq) for each in wanted]
            if activity is None:
                planned = latest(session, place.path, tops)
            else:
                planned = ActivityUndo(session, effects.find(session.rows, activity), tops)
            for given, top in zip(only, tops, strict=True):
                if not planned.plan.knows(top):
                    raise Refused(errno.ENOENT, given, "Check the path of --only")
        report = _seen_from(place, planned.run(markers, dry_run, progress))
    undone = planned.plan.activity
    if as_json:
        print_json({"activity": spelled(undone.id), **report._asdict()})
    else:
        _print(report, _LISTED if report.undo else len(report.changes))
    if report.conflicts:
        raise _in_conflict(undone, report)
    if not as_json:
        remark(_summary(undone, report, only, is_empty=planned.plan.is_empty))
        if report.incomplete:
            remark(INCOMPLETE)
    mention_dead_folder()


@contextmanager
def _errors_seen_from(place: VaultPath) -> Iterator[None]:
    try:
        yield
    except AboutPath as error:
        raise error.seen_from(place.path) from error


def _seen_from(place: VaultPath, report: UndoReport) -> UndoReport:
    def relative(path: bytes) -> bytes:
        return os.path.relpath(path, place.path)

    changes, conflicts = (
        [each | {"path": relative(each["path"])} for each in found] for found in report[:2]
    )
    return report._replace(changes=changes, conflicts=conflicts, left=[*map(relative, report.left)])


def _print(report: UndoReport, most: int) -> None:
    """The user's own files come before git's."""
    changes = sorted(report.changes, key=lambda each: git.split(each["path"]) is not None)
    for each in changes[:most]:
        click.echo(f"{each['change']:<8}  {shown(each['path'])}")
    if more := len(changes[most:]):
        click.echo(f"... and {more:,} more")
    for each in report.conflicts:
        click.echo(f"conflict  {shown(each['path'])}: {each['reason']}")
    if report.left:
        count, first = counted(len(report.left), "path"), shown(report.left[0])
        remark(f"Left {count} of scratch that is changed, open or pruned, such as {first}")


def _named(activity: Activity) -> str:
    return f"{short(activity.id)} ({shown(activity.name or activity.program) or '-'})"


def _summary(undone: Activity, report: UndoReport, only: tuple[str, ...], *, is_empty: bool) -> str:
    changes = counted(len(report.changes), "change")
    if is_empty:
        where = f" in {', '.join(map(shown, only))}" if only else ""
        return f"Nothing of {_named(undone)} is left to undo{where}"
    if report.undo is None:
        return f"Would undo {_named(undone)} with {changes}"
    back = f"bvfs undo {report.undo[:SHORT_DIGITS]}"
    return f"Undid {_named(undone)} with {changes}. To take that back: {back}"


def _in_conflict(undone: Activity, report: UndoReport) -> BvfsError:
    conflicts = counted(len({each["path"] for each in report.conflicts}), "conflict")
    if report.undo:
        cause = f"Undid {_named(undone)}, with {conflicts}"
        next_step = f"Resolve them, or run `bvfs undo {report.undo[:SHORT_DIGITS]}`"
    else:
        cause = f"Undoing {_named(undone)} has {conflicts} with other work, so nothing was changed"
        next_step = "Undo that work first, pick paths with --only, or give --markers"
    return BvfsError(errno.EAGAIN, cause, next_step)
