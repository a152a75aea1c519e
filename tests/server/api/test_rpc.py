import random

import grpc
import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.ids import new_id
from bvfs.model.limits import MIB
from bvfs_server.api.rpc.serving import serving
from tests.server.clients import digest, new_file, pack_of


def at(path):
    return {"path": path}


def read(rpc, path, **more):
    return b"".join(piece.data for piece in rpc.Download(ref=at(path), **more))


def test_a_files_life(rpc, rest):
    rpc.CreateFolder(path="docs")
    first = rpc.Put(ref=at("docs/a"), size=3, data=b"one")
    upload = rpc.CreateUpload(ref=at("docs/a"), size=3, expect={"if_match": first.etag})
    rest.http.put(rpc.GetUpload(upload_id=upload.upload_id).url, content=b"two").raise_for_status()
    assert rpc.CommitUpload(upload_id=upload.upload_id) == rpc.GetNode(node=first.id)
    rpc.Move(ref={"node": first.id}, to=at("docs/b"))
    rpc.Copy(ref=at("docs/b"), to=at("docs/c"))
    page = rpc.List(ref=at("docs"), limit=1)
    last = rpc.List(ref=at("docs"), cursor=page.next)
    assert ([node.name for node in (*page.items, *last.items)], last.next) == (["b", "c"], "")

    rpc.RestoreNode(ref=at("docs/b"), version=1)
    assert (rest.read("docs/b"), read(rpc, "docs/b", version=2)) == (b"one", b"two")
    rpc.DeleteVersion(ref=at("docs/b"), version=2)
    assert [each.pruned for each in rpc.GetVersions(ref=at("docs/b")).items] == [False, True, False]

    cursor = rpc.GetChanges(cursor="now").cursor
    rpc.TrashNode(ref=at("docs"))
    rpc.RestoreNode(ref=at("docs/c"))
    assert [each.node.path for each in rpc.ListTrash().items] == ["/docs/b"]
    changes = [each.change for each in rpc.GetChanges(cursor=cursor).items]
    assert (changes, read(rpc, "docs/c")) == (["deleted"] * 3 + ["added"] * 2, b"two")
    assert rpc.PurgeTrash(ref=at("/")).files == 1
    with pytest.raises(grpc.RpcError, match="pruned"):
        rpc.GetChanges(cursor=cursor)


def test_streams_carry_more_than_a_message_holds(rpc):
    data = random.Random(4).randbytes(3 * MIB) + bytes(9 * MIB)
    pieces = [{"data": data[start : start + MIB]} for start in range(0, len(data), MIB)]
    rpc.Put(*pieces, ref=at("big"), size=len(data))
    assert read(rpc, "big") == data
    assert read(rpc, "big", offset=5, length=2 * MIB) == data[5:][: 2 * MIB]
    assert read(rpc, "big", offset=2**64 - 1) == b""


def test_refusals_have_fitting_codes_and_change_nothing(rpc, rest):
    rpc.Put(ref=at("f"))
    upload = {"upload_id": rpc.CreateUpload(ref=at("g"), size=1).upload_id}
    expected = [
        ("FAILED_PRECONDITION", "CommitUpload", upload),
        ("OK", "AbortUpload", upload),
        ("NOT_FOUND", "CommitUpload", upload),
        ("INVALID_ARGUMENT", "CommitUpload", {"upload_id": "x"}),
        ("INVALID_ARGUMENT", "GetNode", {"node": "x"}),
        ("NOT_FOUND", "GetNode", at("/".join(["é" * 127] * 16))),
        ("INVALID_ARGUMENT", "CreateFolder", at("../x")),
        ("INVALID_ARGUMENT", "CreateFolder", at("a\0")),
        ("ALREADY_EXISTS", "CreateFolder", at("f")),
        ("INVALID_ARGUMENT", "List", {"limit": 1001}),
        ("INVALID_ARGUMENT", "PurgeTrash", {}),
        ("ABORTED", "TrashNode", {"ref": at("f"), "expect": {"if_match": '"x"'}}),
        ("ABORTED", "Download", {"ref": at("f"), "if_match": '"x"'}),
        ("INVALID_ARGUMENT", "Put", {"ref": at("g"), "size": 2, "data": b"x"}),
        ("INVALID_ARGUMENT", "Put", {"ref": at("g"), "size": 2, "data": b"xyz"}),
        ("RESOURCE_EXHAUSTED", "Put", {"ref": at("g"), "size": 2**63}),
        ("RESOURCE_EXHAUSTED", "CreateUpload", {"ref": at("g"), "size": 2**64 - 1}),
        ("RESOURCE_EXHAUSTED", "Negotiate", {"chunks": [bytes(5 * MIB)]}),
        ("RESOURCE_EXHAUSTED", "Resolve", {"chunks": [b"x"] * 10_001}),
    ]
    assert [(rpc.status(name, **asked), name, asked) for _, name, asked in expected] == expected
    assert rest.names() == ["f"]


def test_a_pack_goes_up_and_is_found_again(rpc, rest, device):
    data, pack = b"by gRPC", new_id()
    chunks, packed = [digest(data)], pack_of(data)
    assert rpc.Negotiate(chunks=chunks).chunks == chunks
    rest.http.put(rpc.Presign(pack=pack, size=len(packed)).url, content=packed).raise_for_status()
    rpc.Commit(pack=pack)
    device.apply(new_file(b"f", data))
    assert (rpc.Negotiate(chunks=chunks).chunks, rest.read("f")) == ([], data)
    found = rpc.Resolve(chunks=chunks)
    stored, (copy,) = rest.http.get(found.packs[0].signed.url).content, found.locations
    assert stored[copy.offset :][: copy.length] == data


def test_a_port_that_is_taken_is_refused(api, server):
    host, port = api.grpc.split(":")
    with pytest.raises(BvfsError, match="--grpc-port"), serving(server, host, int(port)):
        pass
