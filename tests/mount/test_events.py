"""What programs that use inotify hear of changes that did not come through their mount."""

import ctypes
import os
import signal
import struct
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

from bvfs.model.ids import ROOT
from bvfs.mount.events import steps
from bvfs.vault.kernel_cache import News
from tests.mounts import eventually

EVENTS = {
    0x2: "modify",
    0x4: "attrib",
    0x8: "close_write",
    0x40: "moved_from",
    0x80: "moved_to",
    0x100: "create",
    0x200: "delete",
    0x400: "delete_self",
}
IN_ISDIR = 0x40000000
WRITTEN = ["modify", "close_write"]


@contextmanager
def watching(top, *names):
    """Gives a dict that holds, afterwards, the events of each path. A folder's ends in a slash."""
    libc, heard = ctypes.CDLL(None), {}
    with open(libc.inotify_init1(os.O_NONBLOCK), "rb", buffering=0) as queue:
        watched = {
            libc.inotify_add_watch(queue.fileno(), bytes(top / name), sum(EVENTS)): name
            for name in ("", *names)
        }
        assert -1 not in watched
        yield heard
        data = queue.read(1 << 20) or b""
    while data:
        watch, mask, _, length = struct.unpack_from("iIII", data)
        name, data = os.fsdecode(data[16 : 16 + length].rstrip(b"\0")), data[16 + length :]
        path = os.path.join(watched[watch], name) if name else f"[{watched[watch]}]"
        if event := EVENTS.get(mask & 0xFFF):
            heard.setdefault(path + "/" * bool(mask & IN_ISDIR and name), []).append(event)


def mimics(mount):
    threads = Path(f"/proc/{mount.json('status', mount.path)['pid']}/task").iterdir()
    children = (pid for each in threads for pid in (each / "children").read_text().split())
    return [int(pid) for pid in children if b"cue" in Path(f"/proc/{pid}/cmdline").read_bytes()]


def test_watchers_hear_of_a_restore_and_that_changes_nothing_more(mount):
    mount.shell("mkdir d; echo 1 >edited; echo 1 >gone; echo 1 >same; bvfs snapshot create s")
    mount.shell("echo 2 >edited; rm gone; rmdir d; echo 3 >extra")
    with watching(mount.path) as heard:
        mount.bvfs("restore", mount.path, "--at", "s")
    heard.pop("[]", None)  # The folder's own time is restored too.
    assert heard == {
        "d/": ["create", *heard["d/"][1:]],
        "edited": WRITTEN,
        "gone": ["create", *WRITTEN],
        "extra": ["delete"],
    }
    again = mount.json("restore", mount.path, "--at", "s")
    assert again == {"changes": [], "undo": None, "later_work": []}
    assert mount.versions("edited") == [b"1\n", b"2\n", b"1\n"]

    os.kill(*mimics(mount), signal.SIGKILL)
    mount.bvfs("rm", mount.path / "same")  # It finds the mimic dead.
    with watching(mount.path) as heard:
        mount.bvfs("rm", mount.path / "edited")
    assert heard["edited"] == ["delete"]


def test_watchers_hear_of_each_kind_of_change_on_another_device(network, mount_replica):
    one, two = mount_replica("one"), mount_replica("two", url=network.url)
    one.shell("mkdir sub old tree unseen unseen/in; touch tree/f; ln -s nowhere link")
    one.shell("for f in saved swapped gone moved mode log log.1; do echo $f >$f; done")
    one.sync()
    two.sync()
    assert not (two.path / "new").exists()
    with watching(two.path, "sub", "swapped", "tree") as heard, watching(one.path) as at_home:
        network.go_offline()  # One pull has it all.
        try:
            with watching(one.path) as local:
                one.shell(
                    "echo 2 >saved; sed -i s/s/t/ swapped; rm -r gone tree link; mv moved sub/;"
                    "chmod 600 mode; echo 1 >new; mkdir made; mv old renamed; mv log.1 log.2;"
                    "mv log log.1; echo 1 >\"$(printf 'odd\\n\\377')\"; touch unseen/in/f"
                )
            one.sync()
        finally:
            network.heal()
        two.sync()
        one.sync()
    assert "delete_self" in heard.pop("[swapped]")
    assert heard == {
        "saved": WRITTEN,
        "swapped": ["attrib"] * ("attrib" in heard["swapped"]) + ["delete", "create", *WRITTEN],
        "gone": ["delete"],
        "link": ["delete"],
        "tree/": ["delete"],
        "[tree]": ["delete_self"],
        "moved": ["moved_from"],
        "sub/moved": ["moved_to"],
        "mode": ["attrib"],
        "new": ["create", *WRITTEN],
        "odd\n\udcff": ["create", *WRITTEN],
        "made/": ["create"],
        "old/": ["moved_from"],
        "renamed/": ["moved_to"],
        "log": ["delete"],
        "log.1": ["moved_from", "create", *WRITTEN],
        "log.2": ["moved_to"],
    }
    assert at_home == local
    listing = "find . -mindepth 1 -printf '%p %y %m %s %n %T@\\n' | sort | cat -v"
    assert two.shell(listing) == one.shell(listing)
    assert len(two.json("timeline", two.path)) == len(one.json("timeline", one.path))
    assert two.versions("saved") == [b"saved\n", b"2\n"]


def test_readers_never_see_what_is_pretended_and_the_mount_can_be_left(mount_replica):
    one, two = mount_replica("one"), mount_replica("two")
    one.shell("echo 0 >page")
    one.sync()
    two.sync()
    seen, done = set(), threading.Event()

    def read():
        while not done.is_set():
            try:
                os.listdir(two.path)
                seen.add((two.path / "page").read_bytes()[-1:])
            except OSError as error:
                seen.add(error)

    reader = threading.Thread(target=read)
    reader.start()
    try:
        for number in range(5):
            with watching(two.path) as heard:
                one.shell(f"echo {number + 1} >tmp; mv tmp page")
                one.sync()
                two.sync()
            # The temporary name may have arrived in a pull of its own.
            assert heard["page"] in (["delete", "create", *WRITTEN], ["delete", "moved_to"])
    finally:
        done.set()
        reader.join(20)
    assert seen == {b"\n"}

    (mimic,) = mimics(two)
    one.shell("seq 600 | xargs touch")
    eventually(lambda: len(os.listdir(f"/proc/{mimic}/fd")) > 3, "the mimic to be in the mount")
    subprocess.run(["umount", two.path], check=True, timeout=20)
    assert two.daemon.has_ended(20)
    two.kill()


async def test_a_flood_is_bounded_and_unseen_folders_cost_nothing(vault, monkeypatch):
    monkeypatch.setattr(steps, "MOST_CHANGES", 10)
    top = vault.rows.node(ROOT)
    news = News()
    news.holders = {(top.id, b"%d" % number): top.inode for number in range(1000)}
    held = steps.Known(10, bytes, bytes)
    unheard = steps.Unheard(vault.rows, held)
    await unheard.add(news)
    assert not unheard
    held.remember(top.inode, top.id)
    await unheard.add(news)
    (batch,) = unheard.take(100)
    assert [step.action for step in batch] == [steps.DELETE] * 10 + [steps.SAVE]
    assert batch[-1].node.id == top.id
