"""A replica and a server of different releases: it works, or a message says why not."""

import errno

import httpx
import pytest

from bvfs.client.server_client import ServerClient
from bvfs.folder.layout import VaultFolder
from bvfs.folder.settings import fresh
from bvfs.model.errors import BvfsError
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.model.progress import SILENT
from bvfs.protocol import wire
from bvfs.replica.create import join
from tests.replicas import Network, converge

NEWER_OPERATION = wire.Sent(1, to_bytes((99, ())), None, None, True, None)


class Newer(Network):
    """It rewrites the server's messages."""

    def __init__(self, rewrite):
        super().__init__()
        self._rewrite = rewrite

    def handle_request(self, request):
        reply = super().handle_request(request)
        if reply.headers.get("content-type") != wire.MEDIA_TYPE:
            return reply
        status, fields = self._rewrite(request.url.path, from_bytes(reply.read()))
        return httpx.Response(status, content=to_bytes(fields))


def connect(device, network):
    device.remote.peer.client._http = httpx.Client(transport=network)


def with_batch(batch):
    def rewrite(path, fields):
        if path == wire.PUSH.path and (pushed := wire.Pushed(*fields)).page:
            return 200, pushed._replace(page=rewrite(wire.PULL.path, pushed.page)[1])
        return 200, (*fields[:2], (*fields[2], batch)) if path == wire.PULL.path else fields

    return rewrite


async def test_a_newer_server_may_tell_more(pair):
    def rewrite(path, fields):
        if path == wire.COLLECT.path:
            fields = ({**fields[0], "newer": 1},)
        return 200, (*fields, "newer")

    one, two = pair
    connect(one, Newer(rewrite))
    await one.write(b"/f", b"one")
    await two.write(b"/g", b"two")
    assert await converge(one, two) == {b"f": b"one", b"g": b"two"}
    assert (await one.remote.collect(5, True, SILENT)).grace == 5


@pytest.mark.parametrize(
    ("rewrite", "told"),
    [
        (with_batch(("newer", ["id"], [])), "no table 'newer'.*same release"),
        (with_batch(("entry", ["newer"], [(1,)])), "no table 'entry' with such.*same release"),
        (lambda *_: (200, {"another": "shape"}), "of another release"),
        (lambda *_: (400, (errno.ENOTSUP, "The mount is old", "Upgrade", 1)), "old. Upgrade"),
    ],
    ids=["table", "column", "shape", "refusal"],
)
async def test_what_a_replica_cannot_follow_is_named_and_loses_nothing(
    pair, api, tmp_path, monkeypatch, rewrite, told
):
    one, two = pair
    await one.write(b"/f", b"kept")
    connect(one, Newer(rewrite))
    with pytest.raises(BvfsError, match=told):
        await one.remote.rounds.catch_up()
    assert await one.read(b"/f") == b"kept"

    with monkeypatch.context() as patch, pytest.raises(BvfsError, match=told):
        patch.setattr(ServerClient, "http", httpx.Client(transport=Newer(rewrite)))
        join(VaultFolder(tmp_path / "new"), fresh()._replace(store=api.url, name="new"))
    assert not VaultFolder(tmp_path / "new").is_vault()

    connect(one, one.network)
    assert await converge(one, two) == {b"f": b"kept"}


@pytest.mark.parametrize(
    ("call", "message", "told"),
    [
        (wire.HELLO, (wire.FORMAT + 1, {"another": "shape"}), "newer release.*bvfs-server upgr"),
        (wire.HELLO, (1, bytes(16), "old", b"/", 0), r"bvfs 0\.1\.0.*Upgrade bvfs.*unsent work"),
        (wire.HELLO._replace(path="/v1/sync/newer"), (), "newer than the server"),
        (
            wire.PUSH,
            (bytes(16), 1, 1, [NEWER_OPERATION], ()),
            "same release",
        ),
    ],
    ids=["format", "0.1.0", "route", "operation"],
)
def test_a_client_of_another_release_is_told_so(api, tenant, call, message, told):
    client = ServerClient(api.url, tenant.token)
    with pytest.raises(BvfsError, match=told):
        client.call(call, message)
    client.close()
