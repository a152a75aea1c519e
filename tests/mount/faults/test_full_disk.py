"""The vault's disk fills up: writes answer ENOSPC, and work again once there is room."""

import errno
import mmap
import os
import time

import pytest

from tests.mounts import KIB, MIB, Mount, eventually, noise, run

DISK_MIB = 160


@pytest.fixture
def disk(root, folder):
    path = folder / "disk"
    path.mkdir()
    run("mount", "-t", "tmpfs", "-o", f"size={DISK_MIB}m", "tmpfs", path)
    yield path
    run("umount", "--lazy", path)


@pytest.fixture
def mount(disk, folder):
    with Mount(folder / "mnt", disk / "vault") as mount:
        yield mount.mount()


class Saves:
    """Saves files, and remembers every byte that the mount accepted."""

    def __init__(self, mount, synced):
        self.mount, self.synced, self.accepted = mount, synced, {}

    def save(self, size):
        """Whether there was room."""
        name = str(len(self.accepted))
        data = noise(name, size)
        try:
            with open(self.mount.path / name, "wb", buffering=0) as file:
                done = self.accepted[name] = 0
                while done < size:
                    done += file.write(data[done : done + 128 * KIB])
                    self.accepted[name] = done
                if self.synced:
                    os.fsync(file.fileno())
        except OSError as error:
            assert error.errno == errno.ENOSPC, error
            return False
        return True

    def fill(self):
        assert not all(self.save(3 * MIB) for _ in range(DISK_MIB)), "ENOSPC never came"

    def verify(self):
        for name, size in self.accepted.items():
            data = (self.mount.path / name).read_bytes()
            assert data[:size] == noise(name, 3 * MIB)[:size], name

    def assert_recovers(self):
        eventually(lambda: self.save(3 * MIB), "writes to work again")
        self.mount.sync()
        self.verify()
        self.mount.remount()
        self.verify()


def fill_from_outside(path):
    with open(path, "ab", buffering=0) as ballast, pytest.raises(OSError, match="No space"):
        while True:
            ballast.write(bytes(MIB))


@pytest.mark.parametrize("synced", [False, True], ids=["closed", "synced"])
def test_a_disk_filled_through_the_mount_loses_nothing(mount, disk, synced):
    (mount.path / "unwanted").write_text("deleting needs no room")
    saves = Saves(mount, synced)
    saves.fill()
    assert sum(saves.accepted.values()) > DISK_MIB * MIB // 4
    saves.verify()
    (mount.path / "unwanted").unlink()
    run("mount", "-o", f"remount,size={4 * DISK_MIB}m", disk)
    saves.assert_recovers()
    assert not (mount.path / "unwanted").exists()


@pytest.mark.parametrize("synced", [False, True], ids=["closed", "synced"])
def test_a_disk_filled_by_another_file_loses_nothing(mount, disk, synced):
    saves = Saves(mount, synced)
    assert all(saves.save(3 * MIB) for _ in range(3))
    fill_from_outside(disk / "ballast")
    saves.fill()
    time.sleep(2)  # Long enough for a commit to meet the full disk.
    saves.verify()
    (disk / "ballast").unlink()
    saves.assert_recovers()


def test_a_crash_on_a_full_disk_loses_nothing_that_was_synced(mount, disk):
    saves = Saves(mount, synced=True)
    assert all(saves.save(3 * MIB) for _ in range(3))
    fill_from_outside(disk / "ballast")
    synced = dict(saves.accepted)
    while saves.save(3 * MIB):
        synced = dict(saves.accepted)
    mount.kill()
    (disk / "ballast").unlink()
    mount.mount()
    saves.accepted = synced
    saves.verify()
    saves.assert_recovers()


@pytest.mark.parametrize("filled_by_others", [False, True])
def test_purging_and_collecting_make_room_on_a_full_disk(mount, disk, filled_by_others):
    saves = Saves(mount, synced=False)
    while saves.save(3 * MIB):
        pass
    before = mount.store_bytes()
    if filled_by_others:
        run("dd", "if=/dev/zero", f"of={disk / 'other'}", "bs=64K", check=False)
    for name in list(saves.accepted)[::2]:  # Every pack keeps half of its chunks.
        (mount.path / name).unlink()
    mount.bvfs("trash", "purge", mount.path)
    tally = mount.json("gc", mount.path, "--grace", "0")
    if filled_by_others:
        assert tally["slack_bytes"] + tally["freed_bytes"] > 0.45 * before
        (disk / "other").unlink()
        mount.bvfs("gc", mount.path, "--grace", "0")
    assert mount.store_bytes() < 0.55 * before
    assert saves.save(3 * MIB)


def test_sync_tells_of_mapped_pages_that_found_no_room(mount, disk):
    with open(mount.path / "mapped", "w+b") as file:
        file.truncate(8 * MIB)
        mount.sync()
        fill_from_outside(disk / "ballast")
        Saves(mount, synced=False).fill()
        with mmap.mmap(file.fileno(), 0) as pages, pytest.raises(OSError, match="No space"):
            pages.write(noise(1, 8 * MIB))
            pages.flush()
    (disk / "ballast").unlink()
    assert "mmap were not saved: No space" in mount.bvfs("sync", mount.path, check=False).stderr
    Saves(mount, synced=False).assert_recovers()
