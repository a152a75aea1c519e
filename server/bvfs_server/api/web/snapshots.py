"""The snapshots: listing, taking and deleting them."""

from typing import Annotated

from fastapi import Form, Query, Response

from bvfs.model.text import quoted
from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import TheVisit
from bvfs_server.services.files import breakdown, snapshots
from bvfs_server.services.pages import DEFAULT_ITEMS

_Name = Annotated[str, Form()]

router = page_router()


@router.get("/snapshots/")
def every(visit: TheVisit, start: Annotated[int, Query(ge=0)] = 0, delete: str = "") -> Response:
    """`delete` names the one whose deletion it asks about."""
    found = snapshots.every(visit.server, visit.caller)
    counted = breakdown.of_space(visit.server, visit.caller) if found else None
    return visit.page(
        "snapshots.html",
        snapshots=found[start : start + DEFAULT_ITEMS],
        next=start + DEFAULT_ITEMS if found[start + DEFAULT_ITEMS :] else None,
        costs=counted and counted.by_snapshot,
        doomed=next((each for each in found if each.name == delete), None),
    )


@router.post("/snapshots/", dependencies=PROVED)
def take(visit: TheVisit, name: _Name = "") -> Response:
    made = snapshots.take(visit.server, visit.caller, name.strip())
    return visit.done(visit.address("snapshots"), f"Took the snapshot {quoted(made.name)}.")


@router.post("/delete-snapshot/", dependencies=PROVED)
def delete(visit: TheVisit, name: _Name) -> Response:
    snapshots.delete(visit.server, visit.caller, name)
    return visit.done(visit.address("snapshots"), f"Deleted the snapshot {quoted(name)}.")
