"""The timeline in REST: activities, what each changed, and taking one back."""

from datetime import datetime
from typing import Annotated, Self

from fastapi import APIRouter, Path, Query
from fastapi.responses import JSONResponse
from pydantic import BaseModel, ConfigDict, Field

from bvfs.model.activities import spelled
from bvfs.namespace.history import timeline
from bvfs.namespace.plans.merge.outcome import Conflict
from bvfs_server.api.context import NodeName, TheCaller, ThePage, TheServer, ref_of
from bvfs_server.api.failures import FailureShape
from bvfs_server.api.shapes import NEXT, Shape, moment, text_of
from bvfs_server.services.files import activities, undoing

router = APIRouter(prefix="/v1/activities", tags=["files"])

_INCOMPLETE = "Some of the files that the activity changed were erased, and are gone for good."
_Id = Annotated[str, Path(alias="activityId", description="Or its first 4 or more digits.")]
_All = Annotated[bool, Query(alias="all", description="Scratch and .git too.")]
_When = Annotated[str | None, Query(max_length=255, examples=["2h", "2026-01-31T09:00:00Z"])]


class ActivityShape(Shape):
    id: str
    program: str = Field(description="Or the client of a request. Empty if it is not known.")
    name: str | None
    author: str
    device: str = Field(description="Empty for a request or a job of the server.")
    start: datetime
    end: datetime
    added: int
    modified: int
    deleted: int
    renamed: int
    paths: list[str] = Field(description="A few that it changed, from the path that was asked for.")
    undoes: str | None
    undone_by: str | None
    incomplete: bool = Field(description=_INCOMPLETE)

    @classmethod
    def of(cls, entry: timeline.TimelineEntry) -> Self:
        times = {"start": moment(entry.start), "end": moment(entry.end)}
        names = [text_of(name) for name in entry.tally.names]
        return cls.model_validate(timeline.fields_of(entry) | times | {"paths": names})


class Activities(BaseModel):
    items: list[ActivityShape]
    next: str | None = NEXT


class PathChange(BaseModel):
    path: str
    change: str = Field(description="added, modified, deleted or renamed.")


class FileChange(PathChange):
    old_path: str | None


class FileChanges(BaseModel):
    items: list[FileChange]
    next: str | None = NEXT


class UndoTerms(BaseModel):
    model_config = ConfigDict(extra="forbid")

    dry_run: bool = False
    markers: bool = Field(False, description="Go on despite conflicts, and mark them.")
    only: list[str] | None = Field(None, min_length=1, max_length=100, description="Whole paths.")


class ConflictShape(Shape):
    path: str
    reason: str

    @classmethod
    def each(cls, conflicts: list[Conflict]) -> list[Self]:
        return [cls(path=text_of(path), reason=reason) for path, reason in conflicts]


class UndoneShape(Shape):
    changes: list[PathChange]
    conflicts: list[ConflictShape]
    left: list[str] = Field(description="Scratch that was in conflict or pruned.")
    incomplete: bool = Field(description=_INCOMPLETE)
    undo: str | None = Field(description="The undo's own id, if it changed something.")


class UndoFailure(FailureShape):
    conflicts: list[ConflictShape] = Field(default_factory=list)


@router.get("")
def list_activities(
    server: TheServer,
    caller: TheCaller,
    page: ThePage,
    node: NodeName = "root",
    path: str = "",
    since: _When = None,
    until: _When = None,
    author: str | None = None,
    program: str | None = None,
    everything: _All = False,
) -> Activities:
    """Those that changed something at or under a path, newest first."""
    filters = activities.ActivityFilters(everything, since, until, author, program)
    found = activities.listed(server, caller, ref_of(node, path), filters, *page)
    return Activities(items=[ActivityShape.of(each) for each in found.items], next=found.next)


@router.get("/{activityId}/changes")
def get_activity_changes(
    server: TheServer,
    caller: TheCaller,
    activity: _Id,
    page: ThePage,
    node: NodeName = "root",
    path: str = "",
    everything: _All = False,
) -> FileChanges:
    """Its net change to each file at or under a path."""
    found = activities.changes(server, caller, activity, ref_of(node, path), *page, everything)
    items = [
        FileChange(path=text_of(now), change=kind, old_path=None if old == now else text_of(old))
        for now, kind, _, _, old in found.items
    ]
    return FileChanges(items=items, next=found.next)


@router.post(
    "/{activityId}/undo", response_model=UndoneShape, responses={409: {"model": UndoFailure}}
)
def undo_activity(
    server: TheServer, caller: TheCaller, activity: _Id, terms: UndoTerms | None = None
) -> UndoneShape | JSONResponse:
    """Takes it back, and keeps all other work."""
    terms = terms or UndoTerms(markers=False, only=None)
    only = [ref_of("root", path) for path in terms.only or ()]
    try:
        done = undoing.undo(
            server, caller, activity, only, markers=terms.markers, dry_run=terms.dry_run
        )
    except undoing.InConflict as error:
        found = ConflictShape.each(error.conflicts)
        failure = UndoFailure(
            errno=error.errno, cause=error.cause, next_step=error.next_step, conflicts=found
        )
        return JSONResponse(failure.model_dump(), 409)
    return UndoneShape(
        changes=[PathChange(path=text_of(path), change=kind) for path, kind in done.changes],
        conflicts=ConflictShape.each(done.conflicts),
        left=[text_of(path) for path in done.left],
        incomplete=done.is_incomplete,
        undo=None if done.undo is None else spelled(done.undo),
    )
