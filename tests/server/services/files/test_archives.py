"""Zips: every file arrives, wherever it is unpacked."""

import re
from io import BytesIO
from unicodedata import normalize
from zipfile import ZipFile

import pytest

from bvfs.model.errors import BvfsError
from bvfs.namespace.history.moments import Moment
from bvfs_server.services.files import archives, edits, history
from bvfs_server.services.sharing.access import Ref

ALIKE = [
    *(b"caf\xe9.txt", b"caf\xe8.txt", b"caf_.txt", b"caf_ (2).txt", b"caf?.txt", b"caf\n.txt"),
    *("café".encode(), "cafe\u0301".encode(), "CAFÉ".encode(), "café. ".encode()),
    *(b"a\\b", b"a_b", b"...", b".. ", b"dir", b"Dir/x", b"DIR/x", b"DIR/X"),
    *(b"n" * 255, b"N" * 255),
]


def put(tenant, path, data):
    edits.put(tenant.server, tenant.caller, Ref(path=path), [data])


def unzipped(tenant, path=b"", **which):
    pieces = archives.zipped(tenant.server, tenant.caller, Ref(path=path), **which)
    with ZipFile(BytesIO(b"".join(pieces))) as archive:
        return {each.filename: archive.read(each) for each in archive.infolist()}


def test_names_that_some_system_takes_for_one_get_places_of_their_own(tenant):
    for path in ALIKE:
        put(tenant, path, path)
    found = unzipped(tenant)
    assert sorted(filter(None, found.values())) == sorted(ALIKE)
    on_disk = {
        re.sub(r"[?\\]", "_", normalize("NFC", name).lower()).rstrip("/. ") for name in found
    }
    assert len(on_disk - {""}) == len(found)
    assert max(len(name.encode()) for name in found) == 255
    assert (found["a_b"], found["caf_ (2).txt"]) == (b"a_b", b"caf_ (2).txt")


def test_a_zip_of_chosen_names_or_of_the_past(tenant):
    for path in (b"top/a", b"top/b", b"top/in/c"):
        put(tenant, path, b"old")
    with tenant.server.pool.reading(tenant.id) as rows:
        seq = rows.head()
    for path in (b"top/a", b"top/b"):
        put(tenant, path, b"new")
    assert unzipped(tenant, b"top", names=[b"a", b"in"]) == {
        "a": b"new",
        "in/": b"",
        "in/c": b"old",
    }
    for name in (b"absent", b"..", b""):
        with pytest.raises(BvfsError):
            unzipped(tenant, b"top", names=[name])
    history.delete_version(tenant.server, tenant.caller, Ref(path=b"top/b"), 1)
    edits.trash(tenant.server, tenant.caller, Ref(path=b"top"))
    lost = {"Files that are no longer kept.txt": b"b\n"}
    assert unzipped(tenant, b"top", at=Moment(seq, 0)) == {
        "a": b"old",
        "in/": b"",
        "in/c": b"old",
        **lost,
    }
