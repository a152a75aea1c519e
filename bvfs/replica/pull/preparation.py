"""What a rebase needs to settle contested groups, and cannot wait for.

A rebase is one step of the catalog. It notes here what it lacks, and is taken back. Once that has
been supplied, it runs again.
"""

import errno
from collections.abc import Set

import trio

from bvfs.content.manifest import Run, parse
from bvfs.model import activities
from bvfs.model.errors import BvfsError, Damaged
from bvfs.model.operations import Place
from bvfs.model.records import EMPTY, Content
from bvfs.namespace.conflicts.grouping import SETTLING
from bvfs.vault.file_clock import file_time
from bvfs.vault.parts import Parts
from bvfs.vault.read.chunk_reader import Reading
from bvfs.vault.write.intake import SMALL
from bvfs.vault.write.sealing import Sealing

_PATIENCE_SECONDS, _PAUSE_SECONDS = 3, 0.2
_AT_ONCE = 8


class Unprepared(Exception):
    pass


class TextGone(Exception):
    """The server no longer has these bytes."""


class Preparation:
    def __init__(self, parts: Parts, reading: Reading, fenced: Set[Place]) -> None:
        self._parts, self._reading = parts, reading
        self.fenced = fenced  # The groups whose lease has passed to another device.
        self.groups = set(fenced)  # Those whose sides are noted before the rows are dropped.
        self.by, self.time = activities.own("bvfs")._replace(name=SETTLING), file_time()
        self._texts: dict[bytes, bytes | None] = {}  # By manifest.
        self._stored: dict[bytes, Content] = {}
        self._unread: dict[bytes, list[Run]] = {}
        self._unstored: set[bytes] = set()
        self._began, self._is_patient, self._pauses = trio.current_time(), True, False
        self.is_lacking = False

    def want(self, group: Place) -> None:
        self.groups.add(group)
        self.is_lacking = True

    def want_quiet(self) -> None:
        """A program is at work in a group, and gets a moment to finish."""
        if self._is_patient:
            self._pauses = self.is_lacking = True

    def read(self, content: Content) -> bytes:
        """Empty if it has yet to be fetched."""
        if content.size and content.manifest not in self._texts:
            runs = self._reading.manifests.runs(parse(content.manifest), 0, content.size)
            self._unread[content.manifest], self.is_lacking = list(runs), True
        if (text := self._texts.get(content.manifest, b"")) is None:
            raise TextGone
        return text

    def store(self, text: bytes) -> Content:
        if text not in self._stored:
            self._unstored.add(text)
            self.is_lacking = True
        return self._stored.get(text, EMPTY)

    async def supply(self) -> None:
        limiter = trio.CapacityLimiter(_AT_ONCE)
        faults: list[BvfsError] = []

        async def fetch(manifest: bytes, runs: list[Run]) -> None:
            try:
                async with limiter:
                    self._texts[manifest] = bytes(await self._reading.gather(runs))
            except BvfsError as error:
                if isinstance(error, Damaged) or error.errno == errno.ENODATA:
                    self._texts[manifest] = None
                else:
                    faults.append(error)

        async with trio.open_nursery() as nursery:
            for manifest, runs in self._unread.items():
                nursery.start_soon(fetch, manifest, runs)
        for fault in faults:
            raise fault
        for text in () if self._unread else self._unstored:  # Or else they rest on blanks.
            self._stored[text] = self._content_of(text)
        if self._pauses:
            await trio.sleep(_PAUSE_SECONDS)
            self._is_patient = trio.current_time() - self._began < _PATIENCE_SECONDS
        self._unread, self._unstored, self._pauses, self.is_lacking = {}, set(), False, False

    def _content_of(self, text: bytes) -> Content:
        """It asks for no room: a tenant that is over its quota must still be able to pull."""
        ledger, intake = self._parts.ledger, self._parts.intake
        runs = [intake.take_small(text[at : at + SMALL]) for at in range(0, len(text), SMALL)]
        return Sealing(ledger, intake, self._reading).describe(runs, intake.coding.digest(text))

    @property
    def has_stored(self) -> bool:
        return bool(self._stored)
