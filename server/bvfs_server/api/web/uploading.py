"""Uploads: by a plain form, or by the page's script, which sends large files piece by piece."""

from contextlib import suppress
from dataclasses import replace
from typing import Annotated
from urllib.parse import unquote_to_bytes
from uuid import UUID

from fastapi import File, Form, Query, Response
from fastapi.responses import JSONResponse
from starlette.concurrency import run_in_threadpool

from bvfs.model.errors import BvfsError
from bvfs.model.limits import KIB
from bvfs.model.text import quoted, shown
from bvfs_server.api import failures, wording
from bvfs_server.api.bodies import accepts
from bvfs_server.api.rendering import is_browser
from bvfs_server.api.web import form_files
from bvfs_server.api.web.form_files import SentFile
from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import PageVisit, TheRef, TheVisit
from bvfs_server.errors import NotFound
from bvfs_server.services.files import uploads
from bvfs_server.services.files.deliveries import Delivery, in_batch
from bvfs_server.services.files.intake import FILE_BYTES
from bvfs_server.services.sharing.access import Ref

_LISTED_REFUSALS = 100
_Batch = Annotated[str, Query(max_length=64)]
_Count = Annotated[int, Form(ge=0)]

router = page_router()


def _delivery(visit: PageVisit, ref: Ref, folder: UUID | None, batch: str) -> Delivery:
    caller = in_batch(visit.server, visit.caller, batch) if batch else visit.caller
    return Delivery.to(visit.server, caller, Ref(folder.bytes) if folder else ref)


def _line(arrival: SentFile) -> str | None:
    error = arrival.refusal
    return f"{shown(arrival.name)}: {wording.sentence(error)}" if error else None


def _told(arrival: SentFile) -> dict[str, object]:
    """For the script, which tries again after a fault that may pass."""
    if arrival.refusal and failures.may_pass(arrival.refusal):
        raise arrival.refusal
    return {"refusal": _line(arrival), "replaced": arrival.replaced}


@router.post("/upload/{path:path}")
@accepts(FILE_BYTES)
async def upload(
    visit: TheVisit, ref: TheRef, folder: UUID | None = None, batch: _Batch = ""
) -> Response:
    delivery = await run_in_threadpool(_delivery, visit, ref, folder, batch)
    arrivals = await form_files.receive(visit, delivery)
    if not is_browser(visit.request):
        return JSONResponse({"files": [_told(each) for each in arrivals]})
    saved = [each for each in arrivals if not each.refusal]
    refused = [line for each in arrivals if (line := _line(each))]
    first = saved[0].name if saved else b""
    counts = len(saved), sum(each.replaced for each in saved), len(refused)
    return await run_in_threadpool(_summary, visit, delivery, first, *counts, refused)


@router.post("/upload-piece/{path:path}", dependencies=PROVED)
@accepts(uploads.PIECE_BYTES + 64 * KIB)
def upload_piece(
    visit: TheVisit,
    ref: TheRef,
    name: Annotated[str, Form()],
    size: Annotated[int, Form(gt=0)],
    upload: Annotated[UUID | None, Form()] = None,
    offset: _Count = 0,
    piece: Annotated[bytes, File()] = b"",
    folder: UUID | None = None,
    batch: _Batch = "",
) -> Response:
    """Tells how much has arrived. A piece that does not go there is passed over."""
    delivery = _delivery(visit, ref, folder, batch)
    server, caller, unquoted = delivery.server, delivery.caller, unquote_to_bytes(name)
    try:
        found = delivery.upload(unquoted, size, upload)
        if found.seq is not None and not piece:  # It was saved once, and is wanted again.
            found = delivery.upload(unquoted, size, None)
        if piece and (found.id, found.received) == (upload, offset):
            with suppress(uploads.WrongOffset):  # An earlier try has got through meanwhile.
                found = uploads.append(server, caller, found, offset, piece)
        is_saved = found.received == size
        replaced = is_saved and delivery.has_replaced(uploads.saved(server, caller, found).node)
    except BvfsError as error:
        return JSONResponse(_told(SentFile(unquoted, error)))
    return JSONResponse({"upload": found.id.hex, "received": found.received, "replaced": replaced})


@router.post("/upload-cancel", dependencies=PROVED)
def cancel_upload(visit: TheVisit, upload: Annotated[UUID, Form()]) -> Response:
    """Its pieces count against the quota until it ends."""
    with suppress(NotFound):
        found = uploads.find(visit.server, visit.caller, upload, resumable=True)
        uploads.abort(visit.server, visit.caller, found)
    return JSONResponse({})


@router.post("/uploaded/{path:path}", dependencies=PROVED)
def uploaded(
    visit: TheVisit,
    ref: TheRef,
    first: Annotated[str, Form()] = "",
    saved: _Count = 0,
    replaced: _Count = 0,
    left: _Count = 0,
    refusal: Annotated[list[str] | None, Form()] = None,
    folder: UUID | None = None,
    batch: _Batch = "",
) -> Response:
    """The script has finished, and says how its requests went."""
    delivery = _delivery(visit, ref, folder, batch)
    return _summary(visit, delivery, first, saved, replaced, left, refusal or [])


def _summary(
    visit: PageVisit,
    delivery: Delivery,
    first: bytes | str,
    saved: int,
    replaced: int,
    left: int,
    refusals: list[str],
) -> Response:
    here, changed = visit.address("files", delivery.path()), delivery.has_changed_something()
    what = quoted(first) if saved == 1 else f"{saved:,} items"
    if left:
        text = f"Uploaded {saved:,} of {saved + left:,}."
    elif changed:
        text = f"Uploaded {what}."
    else:
        text = f"Nothing changed: {what} {'is' if saved == 1 else 'are'} already here."
    if replaced:
        text += " It" if saved == 1 else f" {replaced:,} of them"
        text += " replaced what was there, which stays as an earlier version."
    if left:
        text += " Not saved:"
    visit, lines = replace(visit, caller=delivery.caller), refusals[:_LISTED_REFUSALS]
    return visit.done(here, text, undo=changed, lines=lines, is_error=bool(left))
