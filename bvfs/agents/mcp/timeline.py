"""Tools on activities. An agent reads their docstrings."""

import errno
from functools import partial
from itertools import islice
from typing import Annotated, Any

from pydantic import Field

from bvfs.agents.mcp.shapes import (
    Answer,
    DryRun,
    Everything,
    Path,
    Skip,
    When,
    page,
    sample,
    unspelled,
)
from bvfs.agents.mcp.workspace import Fence, Outside, Workspace
from bvfs.catalog.rows import Rows
from bvfs.commands.held_bytes import held_bytes
from bvfs.commands.timeline import entries_of, short
from bvfs.commands.undo import ActivityUndo
from bvfs.control.session import Session
from bvfs.model.activities import ID_DIGITS, NAME_CHARACTERS
from bvfs.model.errors import BvfsError
from bvfs.namespace import paths
from bvfs.namespace.history import effects
from bvfs.namespace.history.diff import Pair
from bvfs.namespace.history.effects import Effect
from bvfs.namespace.history.tallies import Tallies, Tally
from bvfs.namespace.history.timeline import Counting, entries, fields_of

_Word = Annotated[str | None, Field(max_length=NAME_CHARACTERS)]


def timeline(
    workspace: Workspace,
    path: Path = ".",
    since: When = None,
    until: When = None,
    author: _Word = None,
    program: _Word = None,
    limit: Annotated[int, Field(ge=1, le=1000, description="How many to give")] = 20,
    everything: Everything = False,
    skip: Skip = 0,
) -> Answer:
    """List the activities that changed a file or a folder, newest first.

    An activity is one command, or one call of a tool. Each has an `id` for `undo`, the numbers of
    files that it changed, and a few of their `paths`, from `path` on.
    """
    with workspace.visit() as (session, fence, _):
        top = fence.resolve(unspelled(path))
        wanted: dict[str, Any] = {
            "since": since,
            "until": until,
            "author": author,
            "program": program,
        }
        if fence.excluded:
            counting = _CountingVisible(session, fence)
            found = entries(session.rows, top, everything=everything, counting=counting, **wanted)
        else:
            found = entries_of(session, top, everything=everything, **wanted)
        some = [fields_of(entry) for entry in islice(found, skip + limit + 1)]
        more = {"next_skip": skip + limit} if some[skip + limit :] else {}
        return more | page("activities", some[: skip + limit], skip)


class _VisibleEffect(Effect):
    def __init__(self, rows: Rows, activity: int, fence: Fence) -> None:
        super().__init__(rows, activity)
        self._fence = fence

    def everywhere(self, top: bytes = b"/") -> list[Pair]:
        return [pair for pair in super().everywhere(top) if not _is_excluded(self._fence, pair)]

    def labelled(self) -> list[Pair]:
        return [pair for pair in super().labelled() if not _is_excluded(self._fence, pair)]


class _CountingVisible(Counting):
    def __init__(self, session: Session, fence: Fence) -> None:
        super().__init__(session.rows, session.settings.scratch, partial(held_bytes, session))
        self._fence = fence

    def tally(self, activity: int, top: bytes, everything: bool) -> Tally:
        effect = _VisibleEffect(self._rows, activity, self._fence)
        return Tallies(self._rows, effect, self._skip, self._stream).at(top, everything)


def _is_excluded(fence: Fence, pair: Pair) -> bool:
    return any(node and fence.excluded.cover(pair.path, node.is_folder) for node in pair[1:])


def undo(
    workspace: Workspace,
    id: Annotated[str, Field(max_length=ID_DIGITS, description="An activity's, from `timeline`")],
    markers: Annotated[bool, Field(description="Undo despite conflicts, and mark them")] = False,
    dry_run: DryRun = False,
) -> Answer:
    """Take back one activity, and keep all later work.

    If there are `conflicts`, nothing changes unless `markers` is set. The answer's `undo` is the id
    of this undo, which can be undone in turn. An activity that also changed something out of your
    reach is refused. With `incomplete`, some of its files were erased, and cannot come back.
    """
    with workspace.visit(changing=True, open_files=not dry_run) as (session, fence, _):
        with session.rows.steady():
            activity = effects.find(session.rows, id)
            refusal = Outside(
                f"Activity {short(activity)} concerns paths outside, or excluded ones"
            )
            # Where its files lay then decides what it would bring back, and now, what it changes.
            effect = Effect(session.rows, activity)
            if not (pairs := effect.everywhere() or effect.labelled()):
                cause = f"Activity {short(activity)} changed no file"
                raise BvfsError(errno.ENOENT, cause, "Take an id from `timeline`")
            if any(paths.below(fence.top, p.path) is None or _is_excluded(fence, p) for p in pairs):
                raise refusal
            planned = ActivityUndo(session, activity)
            plan = planned.plan
            for path in (*(each[0] for each in (*plan.changes(), *plan.conflicts)), *plan.left):
                node = paths.find(session.rows, path)
                is_excluded = fence.excluded.cover(path, node is not None and node.is_folder)
                if is_excluded or paths.below(fence.top, path) is None:
                    raise refusal
        report = planned.run(markers, dry_run)
        changes, conflicts = (
            [each | {"path": fence.relative(each["path"])} for each in found]
            for found in (report.changes, report.conflicts)
        )
        left = sample("left", [*map(fence.relative, report.left)]) if report.left else {}
        return (
            {"undo": report.undo}
            | sample("changes", changes)
            | sample("conflicts", conflicts)
            | left
            | ({"incomplete": True} if report.incomplete else {})
        )
