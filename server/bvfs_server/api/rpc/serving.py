"""Serving the calls of bvfs.proto, which is compiled at start so that no copy can go stale."""

import errno
import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any
from uuid import UUID

import grpc
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.json_format import ParseDict
from google.protobuf.message_factory import GetMessageClass
from grpc import StatusCode
from pydantic import BaseModel

from bvfs.model.errors import BvfsError
from bvfs.model.limits import MIB
from bvfs.model.text import shown
from bvfs.model.units import parse_age
from bvfs.protocol import wire
from bvfs_server.api.context import ref_of
from bvfs_server.api.failures import status_of
from bvfs_server.api.shapes import Changes, Nodes, NodeShape, Trash, UploadShape, Versions
from bvfs_server.api.wording import public
from bvfs_server.errors import Invalid, Unauthenticated
from bvfs_server.services.accounts import tokens
from bvfs_server.services.accounts.callers import Caller, client_of
from bvfs_server.services.files import browsing, edits, history, trash_items, uploads
from bvfs_server.services.files.edits import Expect, Unexpected
from bvfs_server.services.files.intake import require_size
from bvfs_server.services.pages import DEFAULT_ITEMS
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref
from bvfs_server.services.sync import storage

log = logging.getLogger(__name__)

PROTO: Any = grpc.protos("bvfs_server/api/rpc/bvfs.proto")
CALLS = 64  # At once, in one process.
_MESSAGE_BYTES = 4 * MIB
_CAUSE_LENGTH = 500  # It travels in a header, which clients limit.
_CODE_OF_ERRNO = {
    errno.EEXIST: StatusCode.ALREADY_EXISTS,
    errno.EDQUOT: StatusCode.RESOURCE_EXHAUSTED,
}
_CODE_OF_STATUS = {
    401: StatusCode.UNAUTHENTICATED,
    403: StatusCode.PERMISSION_DENIED,
    404: StatusCode.NOT_FOUND,
    409: StatusCode.FAILED_PRECONDITION,
    410: StatusCode.NOT_FOUND,
    412: StatusCode.ABORTED,
    413: StatusCode.RESOURCE_EXHAUSTED,
    429: StatusCode.RESOURCE_EXHAUSTED,
    500: StatusCode.INTERNAL,
    503: StatusCode.UNAVAILABLE,
}
_PIECE_BYTES = MIB  # By default a client refuses a message over 4 MiB.


@contextmanager
def serving(server: Server, host: str, port: int) -> Iterator[int]:
    """Answers in threads of its own. Gives the port, which the system picks for 0."""
    options = [
        ("grpc.max_receive_message_length", _MESSAGE_BYTES),
        ("grpc.so_reuseport", 0),  # Or two servers would share a port without a word.
    ]
    listener = grpc.server(
        ThreadPoolExecutor(CALLS), options=options, maximum_concurrent_rpcs=CALLS
    )
    for service in PROTO.DESCRIPTOR.services_by_name.values():
        calls = {method.name: _handler(server, method) for method in service.methods}
        listener.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler(service.full_name, calls)]
        )
    address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    try:
        bound = listener.add_insecure_port(address)
    except RuntimeError:
        cause = f"gRPC cannot listen on {shown(address)}"
        raise BvfsError(errno.EADDRINUSE, cause, "Pick another port with --grpc-port") from None
    listener.start()
    try:
        yield bound
    finally:
        listener.stop(grace=1).wait()


def _handler(server: Server, method: MethodDescriptor) -> "grpc.RpcMethodHandler[Any, Any]":
    service, reply = _SERVICES[method.containing_service.name], GetMessageClass(method.output_type)

    def call(asked: Any, context: grpc.ServicerContext) -> Any:
        return getattr(service(server, _caller(server, context)), method.name)(asked)

    def packed(fields: BaseModel | dict[str, Any] | None) -> bytes:
        if isinstance(fields, BaseModel):
            return ParseDict(fields.model_dump(mode="json"), reply()).SerializeToString()
        return reply(**fields or {}).SerializeToString()

    def one(asked: Any, context: grpc.ServicerContext) -> bytes:
        with _answering(method.name, context):
            return packed(call(asked, context))

    def many(asked: Any, context: grpc.ServicerContext) -> Iterator[bytes]:
        with _answering(method.name, context):
            yield from map(packed, call(asked, context))

    parse = GetMessageClass(method.input_type).FromString
    if method.server_streaming:
        return grpc.unary_stream_rpc_method_handler(many, parse)
    if method.client_streaming:
        return grpc.stream_unary_rpc_method_handler(one, parse)
    return grpc.unary_unary_rpc_method_handler(one, parse)


def _caller(server: Server, context: grpc.ServicerContext) -> Caller:
    metadata: dict[str, Any] = dict(context.invocation_metadata())
    scheme, _, secret = metadata.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        raise Unauthenticated("The request has no bearer token")
    caller = tokens.admit(server, secret, metadata.get("bvfs-space"))
    return caller.through(client_of(metadata.get("user-agent", ""), "grpc"))


@contextmanager
def _answering(name: str, context: grpc.ServicerContext) -> Iterator[None]:
    try:
        yield
    except BvfsError as error:
        code = _CODE_OF_STATUS.get(status_of(error), StatusCode.INVALID_ARGUMENT)
        told = public(error)
        short = BvfsError(error.errno, told.cause[-_CAUSE_LENGTH:], told.next_step)
        context.set_trailing_metadata((("errno", str(error.errno)),))
        context.abort(_CODE_OF_ERRNO.get(error.errno, code), str(short))
    except grpc.RpcError:
        raise  # The client has gone.
    except Exception:  # Left alone, its text would go to the client.
        log.exception("%s failed", name)
        context.abort(StatusCode.INTERNAL, "The server failed. See its log.")


@dataclass(frozen=True)
class Servicer:
    """A method takes its request, and gives its reply's fields."""

    server: Server
    caller: Caller

    @property
    def _origin(self) -> str:
        return self.server.settings.public_url or ""


class FilesServicer(Servicer):
    def GetNode(self, asked: Any) -> NodeShape:
        return self._node(browsing.resolve(self.server, self.caller, _ref(asked)))

    def List(self, asked: Any) -> Nodes:
        page = browsing.children(*self._on(asked), *_page(asked))
        return Nodes.of(self.server, self.caller, page)

    def Download(self, asked: Any) -> Iterator[dict[str, Any]]:
        found = history.download(*self._on(asked), _optional(asked, "version"))
        if not Expect(asked.if_match).matches(found.etag):
            raise Unexpected(found.path)
        span = range(found.content.size)[asked.offset :][: _optional(asked, "length")]
        yield {"etag": found.etag, "size": found.content.size}
        for data in browsing.read(self.server, found, span):
            for at in range(0, len(data), _PIECE_BYTES):
                yield {"data": data[at : at + _PIECE_BYTES]}

    def Put(self, stream: Iterator[Any]) -> NodeShape:
        if (first := next(stream, None)) is None:
            raise Invalid("The stream is empty")
        require_size(first.size)
        pieces = _exactly(first.size, (each.data for each in chain([first], stream)))
        return self._node(edits.put(*self._on(first), pieces, _expect(first)))

    def CreateUpload(self, asked: Any) -> UploadShape:
        part_size = asked.part_size or uploads.PART_SIZES[-1]
        upload = uploads.create(*self._on(asked), asked.size, _expect(asked), part_size)
        return UploadShape.of(self.server, self.caller, upload, self._origin)

    def GetUpload(self, asked: Any) -> UploadShape:
        return UploadShape.of(self.server, self.caller, self._upload(asked), self._origin)

    def CommitUpload(self, asked: Any) -> NodeShape:
        return self._node(uploads.commit(self.server, self.caller, self._upload(asked)))

    def AbortUpload(self, asked: Any) -> None:
        uploads.abort(self.server, self.caller, self._upload(asked))

    def CreateFolder(self, asked: Any) -> NodeShape:
        return self._node(edits.make_folder(self.server, self.caller, _ref(asked)))

    def Move(self, asked: Any) -> NodeShape:
        to = edits.TargetRef(_ref(asked.to), asked.overwrite)
        return self._node(edits.move(*self._on(asked), to, _expect(asked)))

    def Copy(self, asked: Any) -> NodeShape:
        to = edits.TargetRef(_ref(asked.to), asked.overwrite)
        return self._node(edits.copy(*self._on(asked), to, _expect(asked)))

    def TrashNode(self, asked: Any) -> None:
        edits.trash(*self._on(asked), _expect(asked))

    def RestoreNode(self, asked: Any) -> NodeShape:
        number = _optional(asked, "version")
        return self._node(history.restore(*self._on(asked), number, _expect(asked)))

    def GetVersions(self, asked: Any) -> Versions:
        return Versions.of(history.versions(*self._on(asked), *_page(asked)))

    def DeleteVersion(self, asked: Any) -> None:
        history.delete_version(*self._on(asked), asked.version)

    def ListTrash(self, asked: Any) -> Trash:
        page = trash_items.listing(*self._on(asked), *_page(asked), asked.all, asked.grouped)
        return Trash.of(self.server, self.caller, page)

    def PurgeTrash(self, asked: Any) -> dict[str, Any]:
        if not asked.HasField("ref"):  # A request with nothing set must not erase everything.
            raise Invalid("The request has no ref", "Give the path / for the whole trash")
        age = parse_age(asked.older_than) if asked.older_than else 0
        return history.purge_trash(*self._on(asked), age)._asdict()

    def GetChanges(self, asked: Any) -> Changes:
        return Changes.of(history.changes(*self._on(asked), *_page(asked)))

    def _node(self, item: browsing.TreeItem) -> NodeShape:
        return NodeShape.of(self.server, self.caller, item)

    def _on(self, asked: Any) -> tuple[Server, Caller, Ref]:
        return self.server, self.caller, _ref(asked.ref)

    def _upload(self, asked: Any) -> uploads.Upload:
        try:
            upload_id = UUID(asked.upload_id)
        except ValueError:
            raise Invalid("An upload's id is a UUID") from None
        return uploads.find(self.server, self.caller, upload_id, resumable=False)


def _ref(ref: Any) -> Ref:
    return ref_of(ref.node, ref.path)


def _expect(asked: Any) -> Expect:
    return Expect(asked.expect.if_match, asked.expect.if_none_match)


def _page(asked: Any) -> tuple[str, int]:
    return asked.cursor, asked.limit or DEFAULT_ITEMS


def _optional(asked: Any, field: str) -> int | None:
    return getattr(asked, field) if asked.HasField(field) else None


def _exactly(size: int, pieces: Iterator[bytes]) -> Iterator[bytes]:
    """A stream that was cancelled can look like one that ended."""
    left = size
    for piece in pieces:
        if (left := left - len(piece)) < 0:
            break
        yield piece
    if left:
        raise Invalid(f"The stream does not have the {size} bytes that it stated")


class StorageServicer(Servicer):
    def Negotiate(self, asked: Any) -> dict[str, Any]:
        hashes = wire.Negotiate(tuple(asked.chunks), tuple(asked.pages))
        missing = storage.negotiate(self.server, self.caller, hashes)
        partly = [chunk for chunk, _ in missing.remnants]  # Its callers ask about whole chunks.
        return {"chunks": [*missing.chunks, *partly], "pages": missing.pages}

    def Presign(self, asked: Any) -> dict[str, Any]:
        pack = wire.Presign(asked.pack, asked.size)
        return self._fields(storage.presign(self.server, self.caller, pack))

    def Commit(self, asked: Any) -> None:
        storage.commit(self.server, self.caller, wire.CommitPack(asked.pack))

    def Resolve(self, asked: Any) -> dict[str, Any]:
        found = storage.resolve(self.server, self.caller, wire.Resolve(tuple(asked.chunks)))
        return {
            "locations": [location._asdict() for location in found.locations],
            "packs": [{"pack": pack, "signed": self._fields(url)} for pack, url in found.packs],
        }

    def _fields(self, signed: wire.Signed) -> dict[str, Any]:
        origin = self._origin if signed.url.startswith("/") else ""
        return {"url": origin + signed.url, "headers": dict(signed.headers)}


_SERVICES = {"Files": FilesServicer, "Storage": StorageServicer}
