"""Locking a file while one edits it."""

from typing import Annotated

from fastapi import Form, Response

from bvfs.namespace.paths import quoted_name
from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.selecting import TheChosen
from bvfs_server.api.web.visits import TheVisit
from bvfs_server.services.sharing import edit_locks
from bvfs_server.services.sharing.access import Ref, Right

router = page_router()


@router.post("/lock/{path:path}", dependencies=PROVED)
def lock(visit: TheVisit, chosen: TheChosen) -> Response:
    selected = chosen.resolve(Right.EDIT)
    held = edit_locks.take(visit.server.pool, visit.caller, Ref(path=selected.only.path))
    text = f"Locked {quoted_name(held.path)}. Only you can change it until you unlock it."
    return visit.done(visit.back or chosen.origin(selected), text)


@router.post("/unlock/{path:path}", dependencies=PROVED)
def unlock(
    visit: TheVisit, chosen: TheChosen, breaking: Annotated[int | None, Form()] = None
) -> Response:
    """`breaking` is when the lock that the page showed was taken."""
    selected, pool, caller = chosen.resolve(Right.EDIT), visit.server.pool, visit.caller
    ref = Ref(path=selected.only.path)
    ended = edit_locks.release(pool, caller, ref, force=breaking is not None, since=breaking)
    done = "Unlocked" if ended.user == caller.email else f"Broke the lock of {ended.user} on"
    return visit.done(visit.back or chosen.origin(selected), f"{done} {quoted_name(ended.path)}.")
