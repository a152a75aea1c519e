"""`fallocate`, seeks for holes, and range copies, as programs use them."""

import errno
import os
import signal
import sys
from contextlib import ExitStack, contextmanager
from subprocess import DEVNULL, PIPE, Popen

import pytest

from benchmark.proxy import Proxy
from tests.mount.faults.disks import small_disk
from tests.mount.programs import calls as c
from tests.mounts import GIB, KIB, MIB, Mount, bvfs_here, noise, run
from tests.server.rest import Rest
from tests.server.sharing import new_user, share

PUNCH = c.PUNCH_HOLE | c.KEEP_SIZE
DATA = noise("ranges", 12 * MIB)


@contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT):
    fd = os.open(path, flags)
    try:
        yield fd
    finally:
        os.close(fd)


def data_in(path):
    with opened(path, os.O_RDONLY) as fd:
        return list(c.data_ranges(fd))


def traffic(mount):
    """What the daemon has read and written, with the device and with the disk."""
    with open(f"/proc/{mount.daemon.pid}/io") as counts:
        return sum(int(line.split()[1]) for line in counts if line[1:].startswith("char"))


def test_holes_show_at_once_and_in_the_past(mount, folder):
    (path := mount.path / "f").write_bytes(bytes(MIB) + DATA[:MIB])
    mount.sync()
    expected = [(0, 4 * KIB), (MIB, 2 * MIB)]
    with opened(path) as fd:
        for _ in range(2):
            c.fallocate_fd(fd, PUNCH, 4 * KIB, MIB - 4 * KIB)
        assert list(c.data_ranges(fd)) == expected
        assert os.fstat(fd).st_blocks * 512 == MIB + 4 * KIB
        for offset in -1, 2 * MIB:
            with pytest.raises(OSError, match="No such device or address"):
                os.lseek(fd, offset, os.SEEK_HOLE)
    mount.bvfs("snapshot", "create", "s", "--vault", mount.vault)
    assert data_in(path) == data_in(mount.path / ".bvfs/snapshots/s/f") == expected
    past = Mount(folder / "past", mount.vault)
    try:
        assert data_in(past.mount("--at", "s").path / "f") == expected
    finally:
        past.abandon()


def test_a_vast_image_is_copied_and_put_without_its_holes(mount):
    with opened(mount.path / "image") as fd, opened(mount.path / "copy") as copy:
        os.pwrite(fd, b"data", 9 * GIB)
        os.ftruncate(fd, 10 * GIB)
        before, lengths = traffic(mount), []
        while length := os.copy_file_range(fd, copy, 1 << 60):
            lengths.append(length)
    assert sum(lengths) == 10 * GIB and len(lengths) == 3
    bvfs_here("put", mount.path / "image", mount.path / "put")
    assert traffic(mount) - before < 20 * MIB
    for name in "copy", "put":
        assert data_in(mount.path / name) == [(9 * GIB, 9 * GIB + 4)]


def test_cp_moves_no_bytes_and_can_be_undone(mount):
    (mount.path / "f").write_bytes(DATA)
    mount.bvfs("snapshot", "create", "s", "--vault", mount.vault)
    mount.sync()
    before = traffic(mount)
    mount.shell("cp f live; cp .bvfs/snapshots/s/f old; cp .bvfs/status.json status")
    mount.sync()
    assert traffic(mount) - before < len(DATA) // 4
    assert (mount.path / "live").read_bytes() == (mount.path / "old").read_bytes() == DATA
    assert "pending_bytes" in (mount.path / "status").read_text()
    run("fallocate", "--punch-hole", "--length", MIB, mount.path / "f")
    run("cp", mount.path / "status", mount.path / "live")
    latest = mount.json("timeline", mount.path)[:2]
    assert [each["program"] for each in latest] == ["cp", "fallocate"]
    for each in latest:
        mount.bvfs("undo", each["id"], cwd=mount.path)
    assert (mount.path / "f").read_bytes() == (mount.path / "live").read_bytes() == DATA


def test_a_full_disk_refuses_room_and_still_copies_and_punches(folder):
    with small_disk(folder / "disk", 64) as disk, Mount(folder / "m", disk / "v") as mount:
        (mount.mount().path / "f").write_bytes(DATA)
        mount.sync()
        mount.shell("for n in 1 2 3 4 5 6 7 8; do cp f $n; done")
        with opened(mount.path / "filler") as fd, opened(mount.path / "8") as copy:
            with pytest.raises(OSError, match="No space"):
                c.fallocate_fd(fd, 0, 0, GIB)
            assert os.fstat(fd).st_size == 0
            with pytest.raises(OSError) as full:
                for seed in range(1000):
                    os.write(fd, noise(seed, 256 * KIB))
            assert full.value.errno == errno.ENOSPC
            c.fallocate_fd(copy, PUNCH, 0, MIB)
        mount.remount()
        assert (mount.path / "8").read_bytes() == bytes(MIB) + DATA[MIB:]


def test_an_offline_replica_copies_what_only_the_server_has(api, mount_replica):
    with Proxy(int(api.url.rpartition(":")[2])) as network:
        one, two = mount_replica("one"), mount_replica("two", url=network.url)
        (one.path / "f").write_bytes(DATA)
        one.sync()
        two.sync()
        network.go_offline()
        two.shell("cp f copy; fallocate --punch-hole --offset 5 --length 5 copy; sync copy")
        network.heal()
        two.sync()
        one.sync()
        for mount in one, two:
            assert (mount.path / "copy").read_bytes() == DATA[:5] + bytes(5) + DATA[10:]
        two.umount()
        two.check()
        two.vault.rename(two.vault.with_suffix(".checked"))  # Its way to the server is ending.


def test_a_guests_copy_outlives_its_source_leaving_the_share(api, mount_replica, tenant, http):
    owner, data = mount_replica("owner"), noise(7, MIB)
    owner.shell("mkdir shared")
    (owner.path / "shared/source").write_bytes(data)
    owner.sync()
    with new_user(api, tenant) as user:
        share(http, "shared", user=user.email, permission="edit")
    guest = mount_replica("guest", "--path", "/shared", token=user.token)
    with opened(guest.path / "copy") as copy:
        with opened(guest.path / "source", os.O_RDONLY) as source:
            assert os.copy_file_range(source, copy, MIB) == MIB
        owner.shell("mv shared/source private")
        owner.sync()
    guest.sync()
    assert (guest.path / "copy").read_bytes() == Rest(http).read("shared/copy") == data


SEEKER = """
import itertools, mmap, os, sys
os.ftruncate(fd := os.open(sys.argv[1], os.O_RDWR | os.O_CREAT), 1 << 34)
pages, step = mmap.mmap(fd, 0), 2 << 20
print(flush=True)
for start in itertools.count(0, step):
    pages[start : start + step : 8192] = b"x" * 256
    os.lseek(fd, start, os.SEEK_DATA)
"""


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_a_signal_ends_the_daemon_while_seeks_wait_for_mapped_pages(mount, ending):
    with ExitStack() as programs:
        for name in "abc":
            command = [sys.executable, "-ISc", SEEKER, mount.path / name]
            program = programs.enter_context(Popen(command, stdout=PIPE, stderr=DEVNULL))
            programs.callback(program.kill)
            program.stdout.readline()
        os.kill(mount.daemon.pid, ending)
        if not (has_ended := mount.daemon.has_ended(30)):
            run("umount", "-f", mount.path, check=False)  # Nothing else would end it.
    assert has_ended and mount.is_mounted() == (ending == signal.SIGKILL)
    mount.kill()
