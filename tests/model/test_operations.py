from contextlib import suppress
from typing import get_args

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bvfs.model import operations
from bvfs.model.errors import BvfsError
from bvfs.model.operations import Make, Operation, Rename, Save, SetAttrs, Unlink, decode, encode
from bvfs.model.packing import to_bytes
from bvfs.model.records import Content

seeded = settings(derandomize=True, deadline=None, database=None)
NODE, PARENT = b"n" * 16, b"p" * 16
CONTENT = Content(b"manifest", 5, 3, None)
MAKE = Make(1, NODE, PARENT, b"\xff", 0o100644, 1, 2, xattrs=((b"user.a", b""),), content=CONTENT)


@pytest.mark.parametrize("kind", get_args(Operation))
def test_every_kind_of_operation_comes_back_as_itself(kind):
    operation = kind(*[None] * len(kind._fields))
    assert type(decode(encode(operation))) is kind


@pytest.mark.parametrize("operation", [MAKE, Save(1, NODE, 0, CONTENT, None)])
def test_content_comes_back_as_content(operation):
    decoded = decode(encode(operation))
    assert decoded == operation
    assert decoded.content.size == 5


@seeded
@given(st.integers(-(2**63) * 10**9, 2**63 * 10**9))
def test_every_time_that_the_kernel_has_is_exact(time):
    operation = SetAttrs(1, NODE, mtime=time)
    assert decode(encode(operation)) == operation


def test_the_journals_bytes_stay_as_they_are():
    assert (
        encode(Unlink(1, b"n", b"p", b"x", 7)) == b"\x92\x03\x95\x01\xc4\x01n\xc4\x01p\xc4\x01x\x07"
    )


def test_a_field_that_an_older_journal_lacks_takes_its_default():
    assert decode(to_bytes((3, (1, NODE, PARENT, b"x")))).process == 0


@pytest.mark.parametrize("value", [(250, ()), (3, ()), (3, 5), (3,), None, ((), ())])
def test_what_is_no_operation_is_refused(value):
    with pytest.raises(BvfsError, match="cannot be read"):
        decode(to_bytes(value))


@seeded
@given(st.integers(0, len(encode(MAKE))), st.integers(0, 4), st.binary(max_size=4))
def test_damaged_bytes_give_an_operation_or_our_error(at, cut, junk):
    sound = encode(MAKE)
    with suppress(BvfsError):
        assert isinstance(decode(sound[:at] + junk + sound[at + cut :]), Operation)


def test_an_operation_tells_what_it_touches():
    rename = Rename(1, NODE, PARENT, b"old", b"folder", b"new", other=b"other")
    assert operations.places_in(rename) == [(PARENT, b"old"), (b"folder", b"new")]
    assert operations.nodes_in(rename) == [NODE, b"other"]
    assert operations.nodes_expected(rename) == [NODE, PARENT, b"folder", b"other"]
    assert operations.nodes_expected(MAKE) == [PARENT]
    assert (operations.content_in(MAKE), operations.content_in(rename)) == (CONTENT, None)


@pytest.mark.parametrize("kind", get_args(Operation))
def test_no_folder_that_an_operation_names_is_left_out(kind):
    lists = {"twins": (), "versions": (), "nodes": ()}
    operation = kind(*(lists.get(field, field) for field in kind._fields))
    folders = [field for field in kind._fields if field.endswith("parent")]
    assert [parent for parent, _ in operations.places_in(operation)] == folders
    assert set(folders) <= set(operations.nodes_expected(operation))
