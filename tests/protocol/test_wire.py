import pytest

from bvfs.model.operations import Make, SetAttrs, encode
from bvfs.model.packing import to_bytes
from bvfs.model.records import EMPTY
from bvfs.protocol import wire

NODE = bytes(16)


def test_a_message_comes_back_as_its_records_and_may_have_newer_fields():
    push = wire.Push(NODE, 1, 2, (wire.Sent(3, b"op", None, (NODE, b"name"), True, None),), ())
    found = wire.read(wire.Push, to_bytes((*push, "newer")))
    assert found == push and found.operations[0].place == (NODE, b"name")
    make = Make(1, NODE, NODE, b"f", 0o100644, 0, 0, mtime=-(2**80), content=EMPTY)
    assert wire.read_operation(encode(make)) == make


@pytest.mark.parametrize(
    "fields", [None, (), (NODE, 1, -1, 0, 0), (NODE, 1, True, 0, 0), ("text", 1, 0, 0, 0), b"12345"]
)
def test_a_message_of_another_shape_is_refused(fields):
    with pytest.raises(wire.Malformed):
        wire.read(wire.Pull, to_bytes(fields))


@pytest.mark.parametrize(
    "fields", [{"node": b"short"}, {"mode": 2**16}, {"uid": -1}, {"mtime": 2**100}, {"time": 1.5}]
)
def test_an_operation_that_no_row_could_hold_is_refused(fields):
    with pytest.raises(wire.Malformed):
        wire.read_operation(encode(SetAttrs(1, NODE)._replace(**fields)))
