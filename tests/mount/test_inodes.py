import random
from collections import Counter

import pytest

from bvfs.catalog.spill import DiskCounts
from bvfs.mount.inodes import Known


def known_of(most, pack=bytes):
    return Known(most, pack, bytes)


def test_memory_holds_only_the_latest_however_many_the_kernel_does():
    known = known_of(1000)
    for inode in range(20_000):
        known.remember(inode, b"%d" % inode)
    assert all(known[inode] == b"%d" % inode for inode in range(20_000))
    assert len(known) <= 1000 and len(known._lookups) <= 1000
    assert sorted(known.inodes_of({b"7", b"19999", b"absent"})) == [7, 19_999]


@pytest.mark.parametrize("disk_is_full", [0, 0.5])
def test_an_inode_answers_until_its_last_reply_is_forgotten(monkeypatch, disk_is_full):
    chance, add = random.Random(0), DiskCounts.add
    monkeypatch.setattr(
        DiskCounts, "add", lambda *all_: chance.random() >= disk_is_full and add(*all_)
    )
    known = known_of(600, lambda value: None if value.endswith(b"0") else value)
    counts, values = Counter(), {}
    for step in range(30_000):
        inode, kind = chance.randrange(3000), chance.random()
        assert known.has(inode) == bool(counts[inode])
        if not counts[inode] or kind < 0.5:
            known.remember(inode, values.setdefault(inode, b"%d" % step))
            counts[inode] += 1
        elif kind < 0.6:
            assert known[inode] == values[inode]
            known[inode] = values[inode] = b"%d" % step
        else:
            counts[inode] -= (count := chance.randint(1, counts[inode]))
            assert known.forget(inode, count) == (None if counts[inode] else values.pop(inode))
    assert {inode: known[inode] for inode in values} == values
    with pytest.raises(KeyError):
        known[3000]


def test_a_mount_answers_for_inodes_that_have_left_its_memory(mount):
    mount.shell("mkdir first many; echo one > first/file; echo two > first/file; touch first/gone")
    mount.shell("rm first/gone; cd many; seq 200 | xargs touch")
    mount.bvfs("sync", mount.path)
    mount.shell("seq 30 | xargs mkdir")
    seq = mount.json("snapshot", "create", "then", mount.path)["seq"]
    held = {
        "snapshots/then/first": ("file", "two\n"),
        "history/first/file": ("1", "one\n"),
        "trash/first": ("gone", ""),
    }
    script = "".join(f"exec {fd}< .bvfs/{path}; " for fd, path in enumerate(held, 3))
    # Each moment has inodes of its own.
    moments = " ".join(f".bvfs/at/@{at}/many" for at in range(seq - 30, seq))
    script += f"exec 6< .bvfs; ls {moments} | grep -cx '[0-9][0-9]*'; ls /dev/fd/6/ | grep -x at; "
    script += "".join(f"cat /dev/fd/{fd}/{name}; " for fd, (name, _) in enumerate(held.values(), 3))
    assert mount.shell(script) == "6000\nat\n" + "".join(text for _, text in held.values())
