"""The files of a form, saved as they arrive, so that none waits whole in memory or on a disk."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from starlette.concurrency import run_in_threadpool

from bvfs.model.errors import BvfsError
from bvfs.model.limits import KIB, MIB
from bvfs_server.api.rendering import is_browser
from bvfs_server.api.rest.uploads import pieces_of
from bvfs_server.api.web.proofs import require_proof
from bvfs_server.api.web.visits import PageVisit
from bvfs_server.errors import Invalid, require_at_most
from bvfs_server.services.files.deliveries import Delivery
from bvfs_server.services.files.edits import IncomingFile

_TEXT_BYTES = 16 * KIB
# A browser escapes only these, and leaves a backslash as it is, unlike in a mail's header.
_FILE_NAME = re.compile(rb'; filename="([^"]+)"')
_ESCAPE = re.compile(rb"%(?:22|0A|0D)")
_SCRIPTS_ESCAPE = re.compile(rb"%..")


class SentFile(NamedTuple):
    name: bytes
    refusal: BvfsError | None = None
    replaced: bool = False


async def receive(visit: PageVisit, delivery: Delivery) -> list[SentFile]:
    """A file that is refused does not stop those after it."""
    try:
        with _Receiver(visit, delivery) as receiver:
            async for piece in pieces_of(visit.request, MIB):
                await run_in_threadpool(receiver.parser.write, piece)
    except FormParserError:
        raise Invalid("The upload is not a form with files") from None
    if not receiver.is_whole:
        raise Invalid("The upload was cut short", "Send the missing files again")
    if not receiver.arrivals:
        raise Invalid("No file was chosen", "Choose one")
    return receiver.arrivals


class _Receiver(ExitStack):
    """Writing to its parser blocks. The form's proof must be its first field."""

    def __init__(self, visit: PageVisit, delivery: Delivery) -> None:
        super().__init__()
        self.arrivals: list[SentFile] = []
        self.is_whole = False
        self._visit, self._delivery = visit, delivery
        self._headers, self._proof, self._has_proof, self._name = b"", b"", False, b""
        self._file: IncomingFile | None = None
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

    @contextmanager
    def _noting_refusal(self) -> Iterator[None]:
        try:
            yield
        except BvfsError as error:
            self._settle(SentFile(self._name, error))

    def _settle(self, arrival: SentFile) -> None:
        self.arrivals.append(arrival)
        self._file = None
        self.close()

    def _add_header(self, data: bytes, start: int, end: int) -> None:
        self._headers += data[start:end]
        require_at_most(_TEXT_BYTES, len(self._headers), "bytes in a part's headers")

    def _begin_part(self) -> None:
        found, self._headers = _FILE_NAME.search(self._headers), b""
        if not found:
            return
        require_proof(self._visit.request, self._visit.server, self._proof.decode(errors="replace"))
        escapes = _ESCAPE if is_browser(self._visit.request) else _SCRIPTS_ESCAPE
        self._name = escapes.sub(lambda escape: unquote_to_bytes(escape[0]), found[1])
        with self._noting_refusal():
            if self._name.endswith(b"/"):
                self._delivery.make_folder(self._name)
                self._settle(SentFile(self._name))
            else:
                self._file = self.enter_context(self._delivery.file(self._name))

    def _add_data(self, data: bytes, start: int, end: int) -> None:
        if self._file:
            with self._noting_refusal():
                self._file.add(data[start:end])
        elif not self._has_proof:
            self._proof += data[start:end]
            require_at_most(_TEXT_BYTES, len(self._proof), "bytes in the form's fields")

    def _end_part(self) -> None:
        self._has_proof = True
        if self._file:
            with self._noting_refusal():
                replaced = self._delivery.has_replaced(self._file.save().node)
                self._settle(SentFile(self._name, replaced=replaced))

    def _end(self) -> None:
        self.is_whole = True
