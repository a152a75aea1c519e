"""What `bvfs exec` does once its command has ended: the report, and the rollback."""

import errno
import time
from typing import Any

from bvfs.cli.shared.moments import mention_dead_folder
from bvfs.cli.shared.output import counted, mention_left_out, remark
from bvfs.commands.consistency import one_commit
from bvfs.commands.diff import fields_of, line_of
from bvfs.commands.log import lasting
from bvfs.commands.runs import OthersChange, RunEffect, makes_git_run_code
from bvfs.commands.timeline import short, title_of
from bvfs.commands.undo import ActivityUndo
from bvfs.control.places import VaultPath
from bvfs.control.session import open_session
from bvfs.model.activities import SHORT_DIGITS, Activity, spelled
from bvfs.model.errors import BvfsError
from bvfs.model.text import for_shell, shown
from bvfs.namespace import git, paths
from bvfs.namespace.history import moments
from bvfs.namespace.history.diff import Difference

_LISTED, _OTHERS_LISTED = 40, 10


def review(
    place: VaultPath, by: Activity, outcome: dict[str, Any], everything: bool, *, rolling_back: bool
) -> None:
    """`outcome` gets each fact as soon as it is known."""
    with open_session(place.folder) as session:
        rows, own = session.rows, [by.id, *session.end_enclosure()]
        with one_commit(session, open_files=True) as after:
            before = moments.resolve(rows, outcome["from"], time.time_ns()).seq
            outcome["from"], outcome["to"] = lasting(rows, before), lasting(rows, after)
            run = RunEffect(session, place.path, own, before, everything)
            others = list(run.others())
            outcome["changes"], outcome["left_out"] = [*map(fields_of, run.changes)], run.left_out
            outcome["others"] = [_fields_of_other(each) for each in others]
            is_inside = not run.outside
            told = _lines(place, run, others, outcome)
            planned = run.undo() if rolling_back else None
        # A line may go to a file in the vault, so none is written while a commit is held.
        for line in told:
            remark(line)
        if ids := [short(effect.activity.id) for effect in reversed(run.effects)]:
            folder = for_shell(place.outside(place.path))
            mention_left_out(run.left_out, f"Run `bvfs show {ids[-1]} {folder} --all` to see")
            if not is_inside:
                count = counted(run.outside, "path")
                remark(f"It also changed {count} outside this folder")
            if not rolling_back and (run.changes or run.left_out):
                only = "" if is_inside else f" --only {folder}"
                remark("To undo: " + " && ".join(f"bvfs undo {each}{only}" for each in ids))
        if rolling_back:
            _roll_back(place, planned, outcome, scope="" if is_inside else " in this folder")


def _fields_of_other(other: OthersChange) -> dict[str, Any]:
    by = other.by
    who = {"activity": spelled(by.id), "program": by.program, "author": by.author}
    return fields_of(other.difference) | who


def _lines(
    place: VaultPath, run: RunEffect, others: list[OthersChange], outcome: dict[str, Any]
) -> list[str]:
    def listed(items: list[tuple[Difference, str]], most: int, see: str) -> list[str]:
        """Those that make git run code come first, however many there are."""
        code, rest = [], []
        for each, note in items:
            if any(
                makes_git_run_code(paths.join(place.path, p)) for p in (each.path, each.old_path)
            ):
                code.append(f"  {line_of(each)}{note}  (can make git run code)")
            else:
                rest.append(f"  {line_of(each)}{note}")
        return code + rest[:most] + [f"  ... see them all with `{see}`"] * bool(rest[most:])

    folder = for_shell(place.outside(place.path))
    lines = [f"bvfs: {counted(len(run.changes), 'file')} changed"]
    see = f"bvfs show {outcome['activity'][:SHORT_DIGITS]} {folder} --summary"
    lines += listed([(each, "") for each in run.changes], _LISTED, see)
    if others:
        count = counted(len({each.difference.path for each in others}), "file")
        lines.append(f"Meanwhile, other programs changed {count}")
        items = [(each, f"  by {title_of(by)}") for by, each in others]
        lines += listed(items, _OTHERS_LISTED, f"bvfs timeline {folder} --since {outcome['from']}")
    return lines


def _roll_back(
    place: VaultPath, planned: ActivityUndo | None, outcome: dict[str, Any], scope: str
) -> None:
    try:
        report = planned.run() if planned else None
    except (BvfsError, OSError):
        finish = f"bvfs undo {outcome['activity'][:SHORT_DIGITS]}"
        remark(f"The rollback stopped, and may be done in part. `{finish}` takes back the rest")
        raise
    if report and report.conflicts:
        cause = f"Other work on {shown(report.conflicts[0]['path'])} is in the way"
        raise BvfsError(errno.EAGAIN, cause, f"Try `bvfs undo {outcome['activity']} --markers`")
    why_left = planned.plan.why_left if planned else {}
    left = [(paths.below(place.path, path) or path, why) for path, why in sorted(why_left.items())]
    outcome["left"] = [{"path": path, "reason": why} for path, why in left]
    outcome["rolled_back"], outcome["undo"] = not left, report and report.undo
    for path, why in left[:_LISTED]:
        remark(f"Left {shown(path)} as it is: {why}")
    if more := len(left[_LISTED:]):
        remark(f"Left {more:,} more, which `left` in the JSON names")
    for repository in sorted({found[0] for path, _ in left if (found := git.split(path))}):
        remark(f"Left all of {shown(repository)} as it is, since its files work only together")
    if report and report.undo:
        what = "the rest" if left else "its changes"
        back = f"bvfs undo {report.undo[:SHORT_DIGITS]}"
        remark(f"Rolled back {what}{scope}, since the command failed. To undo that: {back}")
    else:
        remark(f"The command failed, and nothing {'could be' if left else 'had to be'} rolled back")
    mention_dead_folder()
