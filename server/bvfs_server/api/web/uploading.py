"""The files of a form, saved as they arrive, so that none waits whole in memory or on a disk."""

import re
from contextlib import ExitStack
from urllib.parse import unquote_to_bytes

from fastapi import Response
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from starlette.concurrency import run_in_threadpool

from bvfs.model.limits import KIB, MIB
from bvfs.namespace import paths
from bvfs_server.api.bodies import accepts
from bvfs_server.api.rest.uploads import pieces_of
from bvfs_server.api.web.proofs import require_proof
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import PageVisit, TheRef, TheVisit
from bvfs_server.errors import Invalid, require_at_most
from bvfs_server.services.files.edits import IncomingFile
from bvfs_server.services.files.intake import FILE_BYTES
from bvfs_server.services.sharing.access import Ref

_TEXT_BYTES = 16 * KIB
# A browser escapes only these, and leaves a backslash as it is, unlike in a mail's header.
_FILE_NAME = re.compile(rb'; filename="([^"]+)"')
_ESCAPE = re.compile(rb"%(?:22|0A|0D)")

router = page_router()


@router.post("/upload/{path:path}")
@accepts(FILE_BYTES)
async def upload(visit: TheVisit, ref: TheRef) -> Response:
    try:
        with _Receiver(visit, ref.path) as receiver:
            async for piece in pieces_of(visit.request, MIB):
                await run_in_threadpool(receiver.parser.write, piece)
    except FormParserError:
        raise Invalid("The upload is not a form with files") from None
    receiver.finish()
    return await run_in_threadpool(visit.done, visit.address("files", ref.path), "Uploaded.")


class _Receiver(ExitStack):
    """Writing to its parser blocks. The form's proof must be its first field."""

    def __init__(self, visit: PageVisit, folder: bytes) -> None:
        super().__init__()
        self._visit, self._folder = visit, folder
        self._headers, self._proof = b"", b""
        self._file: IncomingFile | None = None
        self._saved, self._is_whole, self._has_proof = 0, False, False
        _, options = parse_options_header(visit.request.headers.get("content-type"))
        if b"boundary" not in options:
            raise FormParserError
        self.parser = MultipartParser(
            options[b"boundary"],
            {
                "on_header_value": self._add_header,
                "on_headers_finished": self._begin_part,
                "on_part_data": self._add_data,
                "on_part_end": self._end_part,
                "on_end": self._end,
            },
        )

    def finish(self) -> None:
        if not self._is_whole:
            raise Invalid("The upload was cut short", "Send the missing files again")
        if not self._saved:
            raise Invalid("No file was chosen", "Go back, and choose one")

    def _add_header(self, data: bytes, start: int, end: int) -> None:
        self._headers += data[start:end]
        require_at_most(_TEXT_BYTES, len(self._headers), "bytes in a part's headers")

    def _begin_part(self) -> None:
        found, self._headers = _FILE_NAME.search(self._headers), b""
        if found:
            server, caller = self._visit.server, self._visit.caller
            require_proof(self._visit.request, server, self._proof.decode(errors="replace"))
            name = _ESCAPE.sub(lambda escape: unquote_to_bytes(escape[0]), found[1])
            ref = Ref(path=paths.join(self._folder, name))
            self._file = self.enter_context(IncomingFile(server, caller, ref))

    def _add_data(self, data: bytes, start: int, end: int) -> None:
        if self._file:
            self._file.add(data[start:end])
        elif not self._has_proof:
            self._proof += data[start:end]
            require_at_most(_TEXT_BYTES, len(self._proof), "bytes in the form's fields")

    def _end_part(self) -> None:
        self._has_proof = True
        if self._file:
            self._file.save()
            self._file = None
            self._saved += 1
            self.close()

    def _end(self) -> None:
        self._is_whole = True
