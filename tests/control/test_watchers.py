import ctypes
import os
import struct
from contextlib import contextmanager

IN_MODIFY, IN_CLOSE_WRITE = 2, 8


@contextmanager
def watching(folder):
    """Gives a set that holds, afterwards, each event and its name."""
    libc, events = ctypes.CDLL(None), set()
    with open(libc.inotify_init1(os.O_NONBLOCK), "rb", buffering=0) as queue:
        assert libc.inotify_add_watch(queue.fileno(), bytes(folder), IN_MODIFY | IN_CLOSE_WRITE) > 0
        yield events
        data = queue.read() or b""
    while data:
        _, mask, _, length = struct.unpack_from("iIII", data)
        events.add((mask & 0xFFF, data[16 : 16 + length].rstrip(b"\0")))
        data = data[16 + length :]


def test_watchers_hear_of_a_restore_and_that_changes_nothing_more(mount):
    mount.shell("mkdir d; echo 1 >edited; echo 1 >gone; echo 1 >same; bvfs snapshot create s")
    mount.shell("echo 2 >edited; rm gone; rmdir d")
    with watching(mount.path) as events:
        mount.bvfs("restore", mount.path, "--at", "s")
    assert {name for mask, name in events if mask == IN_MODIFY} == {b"", b"d", b"edited", b"gone"}
    assert {name for mask, name in events if mask == IN_CLOSE_WRITE} == {b"edited", b"gone"}
    again = mount.json("restore", mount.path, "--at", "s")
    assert again == {"changes": [], "undo": None, "later_work": []}
    assert mount.versions("edited") == [b"1\n", b"2\n", b"1\n"]
