"""Proving that a client's manifests name only bytes that the tenant has."""

import errno
from collections.abc import Iterable
from contextlib import suppress

from bvfs.catalog.tables import chunks
from bvfs.content.manifest import Manifests, Page, Run, build, parse
from bvfs.content.reader import Reader
from bvfs.model.errors import BvfsError, Damaged
from bvfs.model.ids import ChunkId
from bvfs.model.limits import KIB
from bvfs.model.records import Content, Location
from bvfs.upkeep.check import Verifier
from bvfs_server.db import locations
from bvfs_server.db.writing import Write
from bvfs_server.errors import Misuse
from bvfs_server.services.server import CODING

PAGE_BYTES = 32 * KIB  # Twice the longest that `manifest.build` makes.


class Lacking(BvfsError):
    def __init__(self, what: str, name: bytes) -> None:
        cause = f"The server has no {what} {name[:32].hex()}"
        super().__init__(errno.ENODATA, cause, "Run `bvfs sync` to send it again")


class _Known(Reader):
    """Knows only what was loaded into it, so it makes no round trips."""

    def __init__(self) -> None:
        self.pages: dict[bytes, bytes] = {}
        self.copies: dict[ChunkId, list[Location]] = {}
        self.manifests = Manifests(self.pages.__getitem__, CODING.digest)

    def locate(self, chunk: ChunkId) -> list[Location]:
        if chunk not in self.copies:
            raise Lacking("chunk", chunk)
        return self.copies[chunk]


class _Admitter(Verifier):
    def _erased(self, chunk: ChunkId) -> BvfsError:
        return Lacking("whole chunk", chunk)


class ContentVerifier:
    """Lasts for one transaction, whose lock keeps `gc` from taking what was found."""

    def __init__(self, tx: Write, sent_pages: Iterable[bytes] = ()) -> None:
        self._tx, self._known = tx, _Known()
        self._sent = {CODING.digest(page): page for page in sent_pages}
        self._levels: dict[bytes, int] = {}  # Of the pages that have been admitted.
        self._verifier = _Admitter(self._known, {})

    def add_sent(self, pages: dict[bytes, bytes]) -> None:
        self._sent.update(pages)

    def preload(self, contents: Iterable[Content]) -> None:
        """Look up the chunks of many small files together."""
        roots = []
        for content in contents:
            with suppress(BvfsError):  # `admit` meets it again, and refuses only its operation.
                roots.append(_parsed(content.manifest))
        self._load_chunks(root for root in roots if not root.level)

    def trusted(self, content: Content) -> Content:
        """A whole-file hash stays only if the file is one chunk, which the server has hashed."""
        for copy in self._known.copies.get(content.digest or b"", ()):
            if content.manifest == build([Run(copy.chunk, 0, copy.size)], CODING.digest)[0]:
                return content
        return content._replace(digest=None)

    def admit(self, content: Content) -> None:
        """Raise unless all of it can be read. Then keep the pages that came with it."""
        levels = self._verify(content)
        if new := {name: self._sent[name] for name in levels if name in self._sent}:
            chunks.add_pages(self._tx, new)

    def _verify(self, content: Content) -> dict[bytes, int]:
        if content.allocated > content.size:
            raise Misuse("A file cannot have more bytes allocated than it has")
        try:
            levels = self._load_below(_parsed(content.manifest))
            self._verifier.verify(content)
        except Damaged as error:
            raise Misuse(f"The content is refused. {error.cause}") from None
        self._levels.update(levels)
        return levels

    def _load_below(self, root: Page) -> dict[bytes, int]:
        """Level by level, which also bounds the depth. Returns the levels of the pages it met."""
        pages, met = [root], dict[bytes, int]()
        for level in reversed(range(root.level)):
            runs = [run for page in pages for run in page.runs]
            names = {run.chunk for run in runs if run.chunk}
            names = {name for name in names if self._levels.get(name) != level}
            pages = self._load_pages(names)
            if any(run.offset for run in runs) or any(page.level != level for page in pages):
                raise Misuse("The pages of a manifest do not fit together")
            met.update(dict.fromkeys(names, level))
        self._load_chunks(pages)
        return met

    def _load_pages(self, names: set[bytes]) -> list[Page]:
        found = {name: self._sent[name] for name in names if name in self._sent}
        if unsent := names - found.keys():
            found.update(self._find_pages(unsent))
        for name in names - found.keys():
            raise Lacking("manifest page", name)
        self._known.pages.update(found)
        return [_parsed(data) for data in found.values()]

    def _load_chunks(self, pages: Iterable[Page]) -> None:
        self.load_chunks({name for page in pages for name, _, _ in page.runs if name})

    def load_chunks(self, names: set[ChunkId]) -> None:
        copies = self._known.copies
        copies.update(self._find_chunks({name for name in names if name not in copies}))

    def _find_pages(self, names: set[bytes]) -> dict[bytes, bytes]:
        return locations.pages_of(self._tx.session, names)

    def _find_chunks(self, names: set[ChunkId]) -> dict[ChunkId, list[Location]]:
        self._tx.named_chunks |= names
        return locations.copies_of(self._tx.session, names)


def _parsed(data: bytes) -> Page:
    if len(data) > PAGE_BYTES:
        raise Misuse(f"A page of a manifest is longer than {PAGE_BYTES} bytes")
    page = parse(data)
    if any(run.chunk is not None and len(run.chunk) != 32 for run in page.runs):
        raise Misuse("A manifest has a name that is not a hash")
    return page
