"""A guest's push: what it may mean, and its bytes.

It is settled in the device's terms, and stored in the tree's. So no outcome tells whether a guess
at the name of a stored chunk was right.
"""

from collections.abc import Iterable

from bvfs.catalog.rows import Rows
from bvfs.content.manifest import Run, parse, runs_of
from bvfs.model.ids import ChunkId, NodeId
from bvfs.model.operations import (
    Link,
    Make,
    Operation,
    Rename,
    Save,
    SetAttrs,
    SetLabel,
    SetXattr,
    Unlink,
    nodes_expected,
)
from bvfs.model.packing import to_bytes
from bvfs.model.records import Content, Location, Node
from bvfs.namespace.conflicts.aliases import Apply
from bvfs.namespace.conflicts.intents import Intent, content_of
from bvfs.namespace.history import lineage
from bvfs_server.db.writing import Write
from bvfs_server.errors import Forbidden
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.admission.contents import ContentVerifier, Lacking
from bvfs_server.services.guests import guest_chunks, guest_rows
from bvfs_server.services.guests.guest_chunks import KnownChunks, Manifest, Slicer
from bvfs_server.services.guests.guest_rows import LABEL_KINDS
from bvfs_server.services.sharing.access import Editable


def admit(rows: Rows, caller: Caller, editable: Editable, intent: Intent) -> None:
    """An id from outside the shares gets the same refusal as one that never was.

    The conflict table looks around, so this comes before it.
    """
    if not caller.is_guest:
        return
    op = intent.operation
    is_plain = isinstance(op, Make | Link | Unlink | Rename | SetAttrs | SetXattr | Save)
    if not (is_plain or (isinstance(op, SetLabel) and op.kind in LABEL_KINDS)):
        raise Forbidden("A guest cannot fork, link, erase or take snapshots", "Ask a member")
    nodes = nodes_expected(op)
    if isinstance(op, Save) and intent.place and intent.place[0] not in editable:
        nodes = [_shared_file(rows, op.node, *intent.place)]
    for node in nodes:
        editable.require(node)


def _shared_file(rows: Rows, node: NodeId, folder: NodeId, name: bytes) -> NodeId:
    """What a save means in a folder that is not shared: the file that still has this name."""
    entry = rows.entry(folder, name)
    is_meant = entry and (entry.node == node or entry.node == lineage.latest(rows, node, 0))
    return entry.node if entry and is_meant else b""


class GuestContents(ContentVerifier):
    """A guest sends every page, and may name only the bytes that they know."""

    def __init__(self, tx: Write, sent_pages: Iterable[bytes], guest: Caller, key: bytes) -> None:
        super().__init__(tx, sent_pages)
        self._guest, self._slicer = guest, Slicer(tx.session, key)
        self._chunks: dict[ChunkId, KnownChunks] = {}
        self._forms: dict[tuple[NodeId, int], list[Content]] = {}
        self.stored = ContentVerifier(tx)  # For the gate, which sees what is stored.

    def apply(self, through: Apply, op: Operation) -> None:
        if not isinstance(op, Make | Save) or op.content is None:
            return through(op)
        self._verify(op.content)
        manifests, root, below = self._known.manifests, parse(op.content.manifest), set[bytes]()
        runs = set(runs_of(manifests, root, below))
        for chunk, start, length in runs:
            if not self._chunks[chunk].allows(start, length):
                raise Lacking("chunk", chunk)
        stored, pages = manifests.rewritten(root, self._stored_run)
        self.stored.add_sent(pages)
        through(op._replace(content=op.content._replace(manifest=stored)))
        if any(run != self._chunks[run[0]].source for run in runs):
            known = {chunk: self._chunks[chunk] for chunk, *_ in runs}
            is_readable = all(each.is_readable for each in known.values())
            sources = {name: each.source for name, each in known.items() if is_readable}
            own = Manifest(op.content.manifest, {name: self._sent[name] for name in below}, sources)
            version = op.node, self._tx.node(op.node).version
            guest_chunks.note_own(self._tx.session, self._tx.device, *version, stored, own)

    def forms_of(self, node: Node) -> list[Content]:
        """The ways in which the device may know a file's present bytes."""
        content = content_of(self._tx, node)
        if content is None or not content.manifest:
            return [content] if content else []
        if (version := (node.id, node.version)) not in self._forms:
            roots = self._told(*version, content.manifest) or [
                self._slicer.sliced([content.manifest])[content.manifest].root
            ]
            self._forms[version] = [content._replace(manifest=root) for root in roots]
        return self._forms[version]

    def _told(self, node: NodeId, number: int, stored: bytes) -> list[bytes]:
        session, device = self._tx.session, self._tx.device
        own = guest_chunks.own_saves(session, device, [node]).get((node, number, stored))
        sql = """SELECT fields FROM guest_row WHERE device = ? AND kind = 'version' AND key = ?
            ORDER BY until DESC"""
        found = session.query(sql, device, to_bytes([node, number]))
        pulled = (guest_rows.unpacked("version", fields)["manifest"] for (fields,) in found)
        return list(filter(None, (*pulled, own and own.root)))

    def _stored_run(self, run: Run) -> Run:
        if run.chunk is None:
            return run
        source = self._chunks[run.chunk].source
        return Run(source.chunk, source.start + run.offset, run.length)

    def _find_pages(self, names: set[bytes]) -> dict[bytes, bytes]:
        return {}

    def _find_chunks(self, names: set[ChunkId]) -> dict[ChunkId, list[Location]]:
        known = guest_chunks.known(self._tx.session, self._guest, names)
        self._chunks.update(known)
        self.stored.load_chunks({each.source.chunk for each in known.values()})
        return {name: [each.source.as_pack(name)] for name, each in known.items()}
