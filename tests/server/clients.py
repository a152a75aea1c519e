"""A device that speaks the wire protocol by hand, so that it can also get it wrong."""

import tempfile
import time
from pathlib import Path
from stat import S_IFDIR, S_IFREG

import httpx

from bvfs.catalog.rows import Rows
from bvfs.content import manifest
from bvfs.content.pack import PackWriter, finish
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT, new_id
from bvfs.model.operations import Make, encode
from bvfs.model.packing import to_bytes
from bvfs.model.records import Content
from bvfs.namespace import paths
from bvfs.namespace.conflicts.intents import Intent
from bvfs.protocol import wire
from bvfs_server.services.server import CODING

digest = CODING.digest


def pack_of(*pieces, edit=lambda copy: copy):
    """A pack's bytes. A piece is a chunk, or a name and a chunk; `edit` changes the index."""
    named = dict(piece if isinstance(piece, tuple) else (digest(piece), piece) for piece in pieces)
    with tempfile.TemporaryDirectory() as folder:
        writer = PackWriter(Path(folder), CODING)
        copies = writer.append(named)
        writer.close()
        finish(writer.path, [edit(copy) for copy in copies], CODING)
        return writer.path.read_bytes()


def content_of(data):
    root, _ = manifest.build([manifest.Run(digest(data), 0, len(data))], digest)
    return Content(root, len(data), len(data), digest(data))


def new_file(name, content=None, parent=ROOT):
    content = content_of(content) if isinstance(content, bytes) else content
    return Make(time.time_ns(), new_id(), parent, name, S_IFREG | 0o644, 0, 0, content=content)


def new_folder(name, parent=ROOT):
    return Make(time.time_ns(), new_id(), parent, name, S_IFDIR | 0o755, 0, 0)


def read(tenant, path):
    with tenant.session() as session:
        rows = Rows(session)
        content = rows.content(paths.find(rows, path))
        return b"".join(tenant.server.reader_of(tenant.id, rows).stream(content))


def names(tenant):
    with tenant.session() as session:
        return [name for name, _ in Rows(session).listing(ROOT, limit=100_000)]


class Device:
    def __init__(self, http, name="laptop"):
        self.http, self.id, self.pushes = http, new_id(), 0
        self.welcome = self.call(wire.HELLO, wire.FORMAT, self.id, name, b"/", 0)

    def post(self, call, body):
        return self.http.post(call.path, content=body, headers={"Content-Type": wire.MEDIA_TYPE})

    def call(self, call, *fields):
        response = self.post(call, to_bytes(call.request(*fields)))
        if response.is_error:
            raise BvfsError(*wire.read(wire.Failure, response.content))
        return wire.read(call.reply, response.content)

    def fetch(self, method, signed, **options):
        """With no token."""
        url = self.http.base_url.join(signed.url)
        return httpx.request(method, url, trust_env=False, timeout=60, **options)

    def stage(self, data):
        pack = new_id()
        signed = self.call(wire.PRESIGN, pack, len(data))
        self.fetch("PUT", signed, content=data).raise_for_status()
        return pack, signed

    def upload(self, *pieces, **options):
        self.call(wire.COMMIT_PACK, self.stage(pack_of(*pieces, **options))[0])

    def missing(self, *chunks):
        return list(self.call(wire.NEGOTIATE, tuple(map(digest, chunks)), ()).chunks)

    def push(self, *operations, pages=(), number=None, by=None, **fields):
        intents = (op if isinstance(op, Intent) else Intent(op) for op in operations)
        sent = tuple(wire.Sent(n, encode(op), *rest, by) for n, (op, *rest) in enumerate(intents))
        number = number or self.pushes + 1
        asked = wire.Push(self.id, self.welcome.epoch, number, sent, tuple(pages), **fields)
        reply = self.call(wire.PUSH, *asked)
        self.pushes = number
        return reply

    def apply(self, *operations, **options):
        """Raises the refusal, if there is one."""
        last = self.push(*operations, **options).outcomes[-1]
        if last.refusal:
            raise BvfsError(*last.refusal)
        return last.seq

    def save(self, name, data):
        self.upload(data)
        self.apply(made := new_file(name, data))
        return made

    def pull(self, after, wait=0):
        return self.call(wire.PULL, self.id, self.welcome.epoch, after, after, wait)
