"""`bvfs restore`."""

import errno
from collections import Counter
from functools import partial
from pathlib import Path

import click

from bvfs.cli.shared.moments import (
    choose,
    mention_dead_folder,
    refuse_both,
    undo_command,
    version_option,
)
from bvfs.cli.shared.options import (
    PATH,
    at_option,
    confirm_options,
    examples,
    optional_path,
    vault_json_options,
)
from bvfs.cli.shared.output import confirm, counted, print_json, remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.commands.consistency import one_commit
from bvfs.commands.held_bytes import held_bytes
from bvfs.commands.later_work import LaterWork, lost_by
from bvfs.commands.restore import as_copy, in_place
from bvfs.control.places import VaultPath, locate
from bvfs.control.session import Session, open_session
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.history import trash
from bvfs.namespace.history.diff import DiffKind
from bvfs.namespace.history.repositories import changed_repositories
from bvfs.namespace.plans.restore.plan import RestorePlan

_MOST_MAKERS = 8


@click.command(
    epilog=examples(
        "bvfs restore deleted.txt",
        "bvfs restore plan.md --version 1",
        "bvfs restore --at 1h --dry-run",
    )
)
@optional_path
@version_option
@at_option
@click.option("--to", "new", type=PATH, metavar="NEW", help="Make a copy here instead.")
@confirm_options
@vault_json_options
def restore(
    path: str | None,
    number: int | None,
    when: str | None,
    new: str | None,
    dry_run: bool,
    vault: Path | None,
    as_json: bool,
) -> None:
    """Make a file or a tree as it was. With no version or moment, undelete it.

    This is a new change, and can be undone: newer files go to the trash, and a .git that still
    exists is left alone.
    """
    refuse_both(number, when)
    place = locate(path, vault)
    destination = place if new is None else _destination(place, new, vault)
    with open_session(place.folder) as session:
        rows = session.rows
        with one_commit(session, open_files=not dry_run) as head:
            source, target = (paths.canonical(rows, each.path) for each in (place, destination))
            undo = undo_command(rows, destination, target, head)
            moment = None if when is None else choose(rows, when)
            plan, apply, pruned, before_removal = (
                in_place(session, target, number, moment)
                if new is None
                else as_copy(session, source, number, moment, target)
            )
            later = lost_by(rows, plan.operations, moment.seq) if moment else []
            left, held = [], partial(held_bytes, session)
            if moment and not new:
                left = changed_repositories(rows, target, moment.seq, held)
            if before_removal is not None:
                choose(rows, f"@{before_removal}", "Just before its removal:")
        for where in (shown(destination.outside(each)) for each in left):
            remark(
                f"Leaving {where} alone, though it has changed. Restore it by name to take it back"
            )
        if pruned:
            count = counted(len(pruned), "pruned file")
            remark(f"Passing over {count}, such as {shown(pruned[0])}")
        _mention_later_work(later)
        if not dry_run:
            if set(plan.changes.values()) - {DiffKind.ADDED}:
                confirm(f"Restore {shown(destination.outside(target))}, with {_counts(plan)}?")
            with progress_bar("Restoring", " changes") as progress:
                apply(progress)
            if (number, when, new) == (None, None, None):
                _mention_trash(session, target)
    changed = plan.operations and not dry_run
    _report(plan, later, destination.outside(target), undo if changed else None, dry_run, as_json)
    if changed:
        mention_dead_folder()


def _destination(place: VaultPath, new: str, vault: Path | None) -> VaultPath:
    next_step = "To copy the past out of a vault, use `cp` on .bvfs/at/WHEN, or `bvfs cat`"
    try:
        destination = locate(new, vault)
    except BvfsError as error:
        raise BvfsError(error.errno, error.cause, next_step) from None
    if destination.folder.path != place.folder.path:
        raise BvfsError(errno.EXDEV, f"{shown(new)} is in another vault", next_step)
    return destination


def _mention_trash(session: Session, top: bytes) -> None:
    """Where a removal began is a judgement, so say what it left out."""
    if left := sum(1 for _ in trash.below(session.rows, top, session.skip_below(top))):
        remark(f"Its trash still has {counted(left, 'file')}, deleted at other times")


def _mention_later_work(later: list[LaterWork]) -> None:
    if later:
        remark("This later work goes to the trash, or into its files' history:")
    for author, program, files in later[:_MOST_MAKERS]:
        means = f", with {shown(program)}" if program else ""
        remark(f"  {counted(files, 'file')} by {shown(author)}{means}")
    if rest := later[_MOST_MAKERS:]:
        authors = ", ".join(map(shown, sorted({each.author for each in rest})))
        remark(f"  {counted(sum(each.files for each in rest), 'more file')} by {authors}")


def _counts(plan: RestorePlan) -> str:
    words = {
        DiffKind.ADDED: "brought back",
        DiffKind.MODIFIED: "changed",
        DiffKind.DELETED: "put in the trash",
    }
    counts = Counter(plan.changes.values())
    phrases = [
        f"{counted(counts[kind], 'file')} {word}" for kind, word in words.items() if counts[kind]
    ]
    return ", ".join(phrases) or "no file changed"


def _report(
    plan: RestorePlan,
    later: list[LaterWork],
    top: bytes,
    undo: str | None,
    dry_run: bool,
    as_json: bool,
) -> None:
    changes = sorted(
        (paths.relative(top, path.removeprefix(b"../")), kind)
        for path, kind in plan.changes.items()
    )
    if as_json:
        listed = [{"path": p, "change": kind} for p, kind in changes]
        print_json({"changes": listed, "undo": undo, "later_work": [w._asdict() for w in later]})
    elif not plan.operations:
        remark(f"{shown(top)} is already as it was")
    elif dry_run:
        for path, kind in changes:
            click.echo(f"{kind:<8}  {shown(path)}")
        remark(f"Would restore {shown(top)}: {_counts(plan)}")
    else:
        click.echo(f"Restored {shown(top)}: {_counts(plan)}\nTo undo: {undo}")
