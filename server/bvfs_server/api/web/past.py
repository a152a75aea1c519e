"""The past: versions, their changes, undo, and the space that all of it takes."""

from typing import Annotated

from fastapi import Form, Response

from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import TheRef, TheVisit
from bvfs_server.services.accounts import tenants
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.events import meter
from bvfs_server.services.files import history, previews, undoing

_USAGE_ROWS = 100

router = page_router()


@router.get("/versions/{path:path}")
def versions(visit: TheVisit, ref: TheRef, cursor: str = "") -> Response:
    found, following = history.versions(visit.server, visit.caller, ref, cursor)
    return visit.page_about(ref.path, "versions.html", versions=found, next=following)


@router.get("/diff/{path:path}")
def diff(visit: TheVisit, ref: TheRef, old: int, new: int) -> Response:
    found = previews.diff(visit.server, visit.caller, ref, old, new)
    return visit.page_about(ref.path, "diff.html", diff=found, old=old, new=new)


@router.post("/undo/{path:path}", dependencies=PROVED)
def undo(visit: TheVisit, ref: TheRef, activity: Annotated[str, Form()]) -> Response:
    undoing.undo(visit.server, visit.caller, activity)
    return visit.done(visit.back or visit.address("files", ref.path), "Undone.")


@router.get("/usage")
def usage(visit: TheVisit) -> Response:
    """How much of its quota the tenant uses, and who has changed how much."""
    visit.caller.require(Role.MEMBER)
    pool, tenant = visit.server.pool, visit.caller.tenant
    latest = meter.days(pool, tenant)[::-1][:_USAGE_ROWS]
    return visit.page("usage.html", head=tenants.usage(pool, tenant), days=latest)
