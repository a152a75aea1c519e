"""Tools on the past and on forks. None erases anything. An agent reads their docstrings."""

import errno
import posixpath
import time
from collections.abc import Iterable, Iterator
from typing import Annotated

from pydantic import Field

from bvfs.agents.mcp.shapes import (
    Answer,
    DryRun,
    Everything,
    Number,
    Path,
    Skip,
    When,
    clipped,
    page,
    refuse_both,
    sample,
    unspelled,
)
from bvfs.agents.mcp.workspace import Fence, Outside, Workspace
from bvfs.catalog.rows import Rows
from bvfs.commands.diff import differences_between, fields_of, patch_lines, start_of
from bvfs.commands.log import (
    chain_of,
    event_fields,
    events_below,
    kept_versions,
    lasting,
    take_snapshot,
    version_fields,
)
from bvfs.commands.merge import ForkMerge
from bvfs.commands.restore import in_place
from bvfs.commands.user import this_user
from bvfs.model.errors import BvfsError
from bvfs.model.limits import NAME_BYTES
from bvfs.model.progress import SILENT
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.history.chains import node_at
from bvfs.namespace.history.diff import DiffKind
from bvfs.namespace.history.events import Event
from bvfs.namespace.history.past_tree import PastTree
from bvfs.namespace.plans.fork import plan_fork
from bvfs.protocol.replica_state import refuse_guest


def log(workspace: Workspace, path: Path = ".", skip: Skip = 0) -> Answer:
    """List a file's versions, or the changes under a folder, newest first. It may be deleted.

    `@SEQ` names the moment just after the change with that `seq`.
    """
    with workspace.visit() as (session, fence, seq):
        top = fence.resolve(unspelled(path))
        versions = kept_versions(session.rows, chain_of(session.rows, top))
        if versions is None:
            events = events_below(session.rows, top, [], seq)
            if fence.excluded:
                events = _not_excluded(session.rows, fence, top, events)
            return page("changes", (event_fields(session.rows, e) for e in events), skip)
        inside = (each for each in versions if fence.held_version(each.version))
        return page("versions", (version_fields(session.rows, v) for v in inside), skip)


def _not_excluded(rows: Rows, fence: Fence, top: bytes, events: Iterable[Event]) -> Iterator[Event]:
    for event in events:
        is_folder, (change, _, path, old_path) = rows.node(event.change.node).is_folder, event
        old, new = (fence.excluded.cover(paths.join(top, p), is_folder) for p in (old_path, path))
        if not (old or new):
            yield event
        elif not new:
            yield Event(change, DiffKind.ADDED, path, path)
        elif not old:
            yield Event(change, DiffKind.DELETED, old_path, old_path)


def diff(
    workspace: Workspace,
    path: Path = ".",
    since: When = None,
    until: When = None,
    summary: Annotated[bool, Field(description="Only name the files that differ")] = False,
    everything: Everything = False,
    skip: Skip = 0,
) -> Answer:
    """Show what changed in a file or a folder `since` a moment, `until` another or now.

    In a fork, `since` defaults to when it was forked. `patch` is a unified diff, with paths from
    `path`. Long lines are cut. `left_out` counts the files that only `everything` would show.
    """
    with workspace.visit() as visit:
        session, fence = visit.session, visit.fence
        top = fence.resolve(unspelled(path))
        if (since := start_of(session.rows, top, since)) is None:
            raise BvfsError(errno.EINVAL, f"{shown(top)} is not in a fork", "Give `since`")
        old, new = visit.moment_or_now(since), visit.moment_or_now(until)
        trees = [PastTree(session.rows, top, moment) for moment in (old, new)]
        for tree in trees:
            fence.check_moment(top, tree.seq_of(b""))
        differences, left_out = differences_between(session, top, old, new, everything)
        if fence.excluded:
            differences = list(fence.visible(top, differences, *trees))
            if left_out:
                every = differences_between(session, top, old, new, everything=True)[0]
                left_out = max(
                    sum(1 for _ in fence.visible(top, every, *trees)) - len(differences), 0
                )
        span = {"since": f"@{old.seq}", "until": f"@{new.seq}", "files": len(differences)}
        span |= _left_out(left_out)
        if summary:
            return span | page("changes", map(fields_of, differences), skip)
        lines = (line for each in differences for line, _ in patch_lines(session.reader, each))
        answer = page("patch", map(clipped, lines), skip)
        return span | answer | {"patch": "".join(f"{line}\n" for line in answer["patch"])}


def restore(
    workspace: Workspace,
    path: Path,
    at: When = None,
    version: Number = None,
    dry_run: DryRun = False,
) -> Answer:
    """Make a file or a folder as it was `at` a moment or a `version`. With neither, undelete it.

    Newer files go to the trash, and a `.git` is left alone. This is a new change: to undo it,
    restore again with the answer's `undo_at` as `at`.
    """
    refuse_both(version, at)
    with workspace.visit(changing=True, open_files=not dry_run) as visit:
        session, fence = visit.session, visit.fence
        with session.rows.steady():
            top, moment = fence.resolve(unspelled(path), follow=False), visit.moment(at)
            if moment:
                fence.check_moment(top, moment.seq)
            elif version:
                fence.version(top, version)
            else:
                fence.check_undelete(top)
            plan, apply, pruned, before_removal = in_place(session, top, version, moment)
            if fence.excluded and (then := moment.seq if moment else before_removal):
                # A folder may have had another name then, under which more of it was excluded.
                nodes = (node_at(session.rows, paths.join(top, p), then) for p in plan.changes)
                if any(node and not fence.held(node.id, then) for node in nodes):
                    raise Outside("That would bring back what was excluded")
            before = lasting(session.rows, visit.seq)
        if not dry_run:
            apply(SILENT)
        changes = [
            {"path": fence.relative(posixpath.normpath(paths.join(top, below))), "change": kind}
            for below, kind in sorted(plan.changes.items())
        ]
        undo = {"undo_at": before} if plan.operations and not dry_run else {}
        return sample("changes", changes) | undo | ({"pruned_files": len(pruned)} if pruned else {})


def snapshot(workspace: Workspace, name: Annotated[str, Field(max_length=NAME_BYTES)]) -> Answer:
    """Give the present moment a new name, such as before-refactoring, to use as `at` or `since`."""
    with workspace.visit(changing=True) as visit:
        return {"name": name, "seq": take_snapshot(visit.session, name).seq}


def fork(workspace: Workspace, path: Path, to: Path) -> Answer:
    """Make `to` a writable copy of the folder `path`, which stores nothing twice.

    Work in the copy, review it with `diff`, then `merge` it or `remove` it. `to` must be free, and
    may lie inside `path`.
    """
    with workspace.visit(changing=True, open_files=True) as (session, fence, _):
        refuse_guest(session.rows, "fork")
        with (rows := session.rows).steady():
            source, target = fence.resolve(unspelled(path)), fence.entry(unspelled(to))
            plan = plan_fork(
                rows,
                rows.head(),
                source,
                target,
                this_user(),
                time.time_ns(),
                fence.hidden_below(source),
            )
        return {"path": fence.relative(target), "seq": session.carry_out(plan)}


def merge(
    workspace: Workspace,
    path: Path,
    markers: Annotated[bool, Field(description="Merge despite conflicts, and mark them")] = False,
    update: Annotated[bool, Field(description="Bring the origin's changes to the fork")] = False,
    everything: Everything = False,
    dry_run: DryRun = False,
) -> Answer:
    """Bring the changes of the fork at `path` to the folder that it was forked from.

    Text merges by line, and the fork stays. If there are `conflicts`, `merged` is false and
    nothing changes: make the two sides agree and merge again, or set `markers` and resolve the
    <<<<<<< marks where they went. `left_out` counts the files that only `everything` would bring.
    Commits come over as git `branches`; hooks and config never do.
    """
    with workspace.visit(changing=True, open_files=True) as (session, fence, _):
        with session.rows.steady():
            top = fence.resolve(unspelled(path))
            planned = ForkMerge(session, top, everything, update=update)
            before = lasting(session.rows, session.rows.head())
        if paths.below(fence.top, planned.origin) is None:
            raise Outside(f"{shown(top)} was forked from a folder outside")
        if fence.excluded:
            preview = planned.run(markers=True, dry_run=True)
            named = *preview.changes, *preview.conflicts, *preview.left_behind
            touched = [each["path"] for each in named]
            touched += [paths.join(each["repository"], b"HEAD") for each in preview.branches]
            ends = (paths.join(side, path) for path in touched for side in (top, planned.origin))
            if any(fence.excluded.cover(end, is_folder=False) for end in ends):
                raise Outside(f"{shown(top)} has changes to paths that are excluded")
        report = planned.run(markers, dry_run)
        return (
            {"origin": fence.relative(planned.origin), "merged": report.merged}
            | sample("changes", report.changes)
            | sample("conflicts", report.conflicts)
            | (sample("branches", report.branches) if report.branches else {})
            | (sample("left_behind", report.left_behind) if report.left_behind else {})
            | ({"undo_at": before} if report.merged else {})
            | _left_out(report.left_out)
        )


def _left_out(count: int) -> Answer:
    return {"left_out": count} if count else {}
