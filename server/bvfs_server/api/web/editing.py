"""Editing a small text. Whatever goes wrong, the answer holds what was typed."""

from contextlib import suppress
from typing import Annotated

from fastapi import Form, Request, Response

from bvfs.model.errors import BvfsError
from bvfs.namespace.paths import quoted_name
from bvfs_server.api import failures, wording
from bvfs_server.api.context import TheServer
from bvfs_server.api.rendering import page
from bvfs_server.api.web.proofs import Unproved, is_from_here, require_proof
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import PageVisit, TheRef, TheVisit, sender_of, visit_of
from bvfs_server.errors import Unauthenticated
from bvfs_server.services.files import retyping
from bvfs_server.services.files.edits import Unexpected
from bvfs_server.services.sharing.access import Ref

router = page_router()

Field = Annotated[str, Form()]
_SIGNED_OUT = "Your sign-in has ended. Sign in again in another tab, and then save."
_SIGNED_IN_ANEW = "You have signed in again since this page was opened. Save once more."
_OVERTAKEN = "A newer version was saved while you were editing."


@router.get("/edit/{path:path}")
def edit(visit: TheVisit, ref: TheRef) -> Response:
    found = retyping.begin(visit.server, visit.caller, ref)
    values = {"etag": found.etag, "encoding": found.text.encoding}
    return visit.page_about(found.path, "edit.html", text=found.text.body, **values)


@router.post("/edit/{path:path}")
def save(
    request: Request,
    server: TheServer,
    ref: TheRef,
    text: Field = "",
    etag: Field = "",
    over: Field = "",
    proof: Field = "",
) -> Response:
    """It signs in and checks the proof itself, since their refusals must keep the text too."""
    visit = None
    try:
        visit = visit_of(request, server)
        require_proof(request, server, proof)
        is_changed = retyping.save(server, visit.caller, ref, over or etag, text)
    except BvfsError as error:
        if not (sender_of(request) and is_from_here(request)):
            raise
        return _unsaved(request, visit, ref, error, {"text": text, "etag": etag})
    told = f"Saved {quoted_name(ref.path)}." if is_changed else "Nothing was changed."
    return visit.done(visit.address("files", ref.path), told, undo=is_changed)


def _unsaved(
    request: Request, visit: PageVisit | None, ref: Ref, error: BvfsError, typed: dict[str, str]
) -> Response:
    words = {Unauthenticated: _SIGNED_OUT, Unproved: _SIGNED_IN_ANEW, Unexpected: _OVERTAKEN}
    why = words.get(type(error)) or wording.sentence(error)
    values: dict[str, object] = {**typed, "path": ref.path, "why": why}
    status = 403 if isinstance(error, Unauthenticated) else failures.status_of(error)
    if visit:
        if isinstance(error, Unexpected):
            with suppress(BvfsError):
                values["newer"] = retyping.begin(visit.server, visit.caller, ref)
        return visit.page("edit.html", status, **values)
    values["is_signed_out"] = isinstance(error, Unauthenticated)
    return page(
        request, "web/edit_alone.html", status, {"Referrer-Policy": "same-origin"}, **values
    )
