"""Serving the calls of bvfs.proto, which is compiled at start so that no copy can go stale."""

import errno
import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import grpc
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.json_format import ParseDict
from google.protobuf.message_factory import GetMessageClass
from grpc import StatusCode
from pydantic import BaseModel

from bvfs.model.errors import BvfsError
from bvfs.model.limits import MIB
from bvfs.model.text import shown
from bvfs_server.api.failures import status_of
from bvfs_server.api.rpc.servicers import FilesServicer, StorageServicer
from bvfs_server.errors import Unauthenticated
from bvfs_server.services.accounts import tokens
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.server import Server

log = logging.getLogger(__name__)

PROTO: Any = grpc.protos("bvfs_server/api/rpc/bvfs.proto")
CALLS = 64  # At once, in one process.
_MESSAGE_BYTES = 4 * MIB
_CAUSE_LENGTH = 500  # It travels in a header, which clients limit.
_SERVICES = {"Files": FilesServicer, "Storage": StorageServicer}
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
    return tokens.admit(server, secret)


@contextmanager
def _answering(name: str, context: grpc.ServicerContext) -> Iterator[None]:
    try:
        yield
    except BvfsError as error:
        if (status := status_of(error)) >= 500:
            log.warning("%s", error)
        code = _CODE_OF_STATUS.get(status, StatusCode.INVALID_ARGUMENT)
        short = BvfsError(error.errno, error.cause[-_CAUSE_LENGTH:], error.next_step)
        context.set_trailing_metadata((("errno", str(error.errno)),))
        context.abort(_CODE_OF_ERRNO.get(error.errno, code), str(short))
    except grpc.RpcError:
        raise  # The client has gone.
    except Exception:  # Left alone, its text would go to the client.
        log.exception("%s failed", name)
        context.abort(StatusCode.INTERNAL, "The server failed. See its log.")
