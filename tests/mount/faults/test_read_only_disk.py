"""A vault whose disk has turned read-only shows all that it holds, and changes nothing anywhere."""

import errno
import os

import pytest

from tests.mounts import MIB, Mount, bvfs, noise, run

SAVED, UNSEALED = noise(1, 3 * MIB), noise(2, 2 * MIB)


@pytest.fixture
def disk(root, folder):
    path = folder / "disk"
    path.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=200m", "tmpfs", path)
    yield path
    run("umount", "--lazy", path)


@pytest.fixture
def mount(disk, folder):
    (folder / "tmp").mkdir()
    with Mount(folder / "mnt", disk / "vault", env={"TMPDIR": folder / "tmp"}) as mount:
        yield mount
    assert os.listdir(folder / "tmp") == []


def work_and_crash(mount):
    (mount.path / "saved").write_bytes(SAVED)
    (mount.path / "notes").write_text("first draft\n")
    mount.bvfs("snapshot", "create", "early", mount.path)
    (mount.path / "notes").write_text("second draft\n")
    fd = os.open(mount.path / "unsealed", os.O_CREAT | os.O_WRONLY)
    for at in 1 << 30, 0:
        os.pwrite(fd, UNSEALED, at)
    os.fsync(fd)
    mount.kill()
    try:
        os.close(fd)
    except OSError as error:  # A replica hears of each close, to release locks.
        assert error.errno == errno.ENOTCONN
    mount.abandon()


def assert_whole(mount):
    assert (mount.path / "saved").read_bytes() == SAVED
    assert (mount.path / ".bvfs/snapshots/early/notes").read_text() == "first draft\n"
    with open(mount.path / "unsealed", "rb") as file:
        assert os.pread(file.fileno(), 3 * MIB, 1 << 30) == UNSEALED


def objects(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


@pytest.mark.parametrize("elsewhere", [False, True], ids=["embedded", "store elsewhere"])
def test_a_crashed_vault_is_read_by_commands_and_a_mount(disk, folder, mount, elsewhere):
    (store := folder / "store").mkdir()
    work_and_crash(mount.mount(*["--store", f"file://{store}"] * elsewhere))
    run("mount", "-o", "remount,ro", disk)
    before, vault = objects(store), ("--vault", mount.vault)

    assert mount.bvfs("cat", "notes", *vault).stdout == "second draft\n"
    assert mount.bvfs("grep", "first", "--at", "early", *vault).stdout.endswith("first draft\n")
    assert mount.json("check", "--data", *vault)["ok"]
    for change in ["rm", "notes"], ["gc"], ["config", "/", "retention", "1d"]:
        refused = mount.bvfs(*change, *vault, check=False)
        assert refused.returncode == 1
        assert f"The vault {mount.vault} can only be read" in refused.stderr

    mount.mount()
    assert_whole(mount)
    assert mount.json("status", mount.path)["read_only"]
    assert str(mount.vault) in mount.bvfs("status", mount.path).stdout
    assert len(mount.json("log", mount.path / "notes")) == 2
    with pytest.raises(OSError) as refusal:
        (mount.path / "new").touch()
    assert refusal.value.errno == errno.EROFS
    mount.umount()
    assert objects(store) == before

    run("mount", "-o", "remount,rw", disk)
    assert_whole(mount.mount())


def test_a_cleanly_closed_vault_is_copied_out_and_mounted_at_a_moment(disk, folder, mount):
    (mount.mount().path / "saved").write_bytes(SAVED)
    mount.umount()
    run("mount", "-o", "remount,ro", disk)
    mount.bvfs("get", "saved", folder / "copy", "--vault", mount.vault)
    assert (folder / "copy").read_bytes() == SAVED
    assert (mount.mount("--at", "now").path / "saved").read_bytes() == SAVED


def test_a_replica_shows_its_unsent_work_and_sends_it_only_once_it_can_record_that(
    disk, folder, mount_replica
):
    one, two = mount_replica("one"), mount_replica("two")
    one.bvfs("umount", one.path)
    one.kill()
    run("cp", "-a", one.vault, disk / "vault")
    one.vault = disk / "vault"
    work_and_crash(one.mount())
    run("mount", "-o", "remount,ro", disk)
    two.sync()
    seen = bvfs("log", two.path, "--json").stdout

    assert_whole(one.mount())
    assert "can only be read" in one.bvfs("sync", one.path, check=False).stderr
    one.umount()
    two.sync()
    assert bvfs("log", two.path, "--json").stdout == seen

    run("mount", "-o", "remount,rw", disk)
    one.mount().sync()
    two.sync()
    assert_whole(two)
    one.umount()
    one.vault = folder / "gone"
