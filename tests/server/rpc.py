"""A gRPC client, with stubs compiled from the .proto as anyone's would be."""

import os
from contextlib import contextmanager
from functools import partial

import grpc
from google.protobuf.message_factory import GetMessageClass

messages, services = grpc.protos_and_services("bvfs_server/api/rpc/bvfs.proto")
METHODS = {
    method.name: method
    for service in messages.DESCRIPTOR.services_by_name.values()
    for method in service.methods
}


class Rpc:
    """Each call is a method that takes its request's fields. A stream comes as a list."""

    def __init__(self, channel, token, space=None):
        self._channel, self._metadata = channel, [("authorization", f"Bearer {token}")]
        if space is not None:
            self._metadata.append(("bvfs-space", space))

    def __getattr__(self, name):
        return partial(self.call, name)

    def call(self, name, *more, **fields):
        method = METHODS[name]
        stub = getattr(services, f"{method.containing_service.name}Stub")(self._channel)
        request = GetMessageClass(method.input_type)
        asked = [request(**each) for each in (fields, *more)]
        sent = iter(asked) if method.client_streaming else asked[0]
        reply = getattr(stub, name)(sent, metadata=self._metadata, timeout=60)
        return list(reply) if method.server_streaming else reply

    def status(self, name, *more, **fields):
        try:
            self.call(name, *more, **fields)
        except grpc.RpcError as error:
            return error.code().name
        return "OK"


@contextmanager
def rpc_client(address, token, space=None):
    os.environ["GRPC_ENABLE_FORK_SUPPORT"] = "0"  # Its handlers write to later children's stderr.
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        yield Rpc(channel, token, space)
