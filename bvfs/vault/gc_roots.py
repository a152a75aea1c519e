"""What needs chunks besides the versions: unsealed writes, open files, and commands under way."""

import errno
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager
from itertools import chain

import trio

from bvfs.catalog.tables import chunks, counters, erasing
from bvfs.catalog.tables import spools as spool_rows
from bvfs.content import remnants
from bvfs.content.manifest import Run, parse
from bvfs.folder import spool_format
from bvfs.model.errors import BvfsError
from bvfs.model.operations import Erase, Operation, content_in
from bvfs.model.records import Content
from bvfs.upkeep.keeper import Use
from bvfs.vault.ledger import Ledger
from bvfs.vault.read.chunk_reader import Reading
from bvfs.vault.write.files import Files
from bvfs.vault.write.sealing import Draft
from bvfs.vault.write.spools import Spools

_NAMES_PER_TURN = 256


class Claim:
    """What one command has stored, or is storing, and has not yet given to a node."""

    def __init__(self) -> None:
        self.draft: Draft | None = None
        self.contents: Counter[Content] = Counter()

    def release(self, operations: list[Operation]) -> None:
        for content in _contents(operations):
            self.contents[content] -= 1
            if self.contents[content] <= 0:
                del self.contents[content]


class GcRoots:
    def __init__(
        self, ledger: Ledger, spools: Spools, files: Files, reading: Reading, frees_chunks: bool
    ) -> None:
        self._ledger, self._spools, self._files, self._reading = ledger, spools, files, reading
        self._rows = ledger.rows
        self._frees_chunks = frees_chunks  # A server keeps what its replicas may still name.
        self._claims: set[Claim] = set()
        # Marking holds this too: a version erased ahead of it could live on in a copy behind it.
        self.erasing = trio.Lock()

    @contextmanager
    def claim(self) -> Iterator[Claim]:
        self._claims.add(claim := Claim())
        try:
            yield claim
        finally:
            self._claims.remove(claim)

    def uses(self) -> Iterable[Use]:
        """As they are at this instant. The result may be gone through in any thread."""
        spools = self._spools.by_node.values()
        contents = [
            *(spool.base for spool in spools),
            *(cursor.content for cursor in self._reading.cursors),
            *(content for claim in self._claims for content in claim.contents),
        ]
        extents = [list(spool.extents.items) for spool in spools]
        runs = chain(
            (source for each in extents for _, _, source in each if isinstance(source, Run)),
            *(list(claim.draft.runs) for claim in self._claims if claim.draft),
            *(spool_format.runs_in(row) for _, row in spool_rows.all_spools(self._rows)),
        )
        return chain(contents, (run.chunk for run in runs if run.chunk))

    def keep_open_files(self, erase: Erase) -> None:
        """A deleted file that is still open goes on from a spool, which remembers its content."""
        erased = {node for node, _ in erase.versions}
        for handle in self._spools.open_files.handles():
            if handle.node in erased and handle.node not in self._spools.by_node:
                node = self._rows.node(handle.node)
                if not node.links and not erasing.is_stub(self._rows, node):
                    self._spools.start(node.id, handle.by)

    def drop_closed_files(self) -> None:
        """Let go of erased files that nobody has open. The kernel may be slow to forget them."""
        for node, file in list(self._spools.open_files.by_node.items()):
            if not file.handles and erasing.is_stub(self._rows, self._rows.node(node)):
                self._files.forget(node)

    @asynccontextmanager
    async def holding(self, operations: list[Operation]) -> AsyncIterator[None]:
        """Keep the content that a plan names. Raises if some was freed since it was made."""
        with self.claim() as claim:
            claim.contents.update(_contents(operations))
            is_collecting = self._ledger.newly_used is not None
            if self._frees_chunks and (
                is_collecting or counters.value(self._rows, counters.ERASURES)
            ):
                await self._require([content.manifest for content in claim.contents])
            yield

    async def _require(self, pages: list[bytes]) -> None:
        seen: set[bytes] = set()
        count = 0
        while pages:
            page = parse(pages.pop())
            names = {name for name, _, _ in page.runs if name}
            self._ledger.note_use(names)
            if page.level:
                below = [chunks.find_page(self._rows, name) for name in names - seen]
                whole = None not in below
                pages += filter(None, below)
                seen |= names
            else:
                whole = all(map(self._is_stored, page.runs))
            if not whole:
                cause = "A version that this command was copying was pruned meanwhile"
                raise BvfsError(errno.ESTALE, cause, "Run the command again")
            if (count := count + len(names)) >= _NAMES_PER_TURN:
                count = 0
                await trio.lowlevel.checkpoint()

    def _is_stored(self, run: Run) -> bool:
        copies = self._reading.reader.locate(run.chunk) if run.chunk else []
        return not run.chunk or any(remnants.covers(copy.kept, *run[1:]) for copy in copies)


def _contents(operations: list[Operation]) -> Iterator[Content]:
    return filter(None, map(content_in, operations))
