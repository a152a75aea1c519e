import errno
import os
import stat
import subprocess
import sys

import pytest

from tests.mount.trees import assert_same, record
from tests.mounts import MIB, Daemon, environment, eventually, noise


@pytest.mark.parametrize("busy", [False, True], ids=["idle", "with_a_file_open"])
def test_sigterm_unmounts_a_foreground_mount_and_keeps_its_work(unmounted, busy):
    mount, data = unmounted, noise(0, 3 * MIB)
    command = ["bvfs", "mount", mount.path, "--vault", mount.vault, "--foreground"]
    process = subprocess.Popen([sys.executable, "-m", *command], env=environment())
    mount.daemon = Daemon(process.pid)
    eventually(mount.is_mounted, "the mount")
    (mount.path / "file").write_bytes(data)
    held = os.open(mount.path / "file" if busy else os.devnull, os.O_WRONLY | os.O_APPEND)
    try:
        os.write(held, b"more")
        process.terminate()
        assert process.wait(30) == 0
        assert not mount.is_mounted()
    finally:
        os.closerange(held, held + 1)  # Unlike close, it does not mind that the mount is gone.
    mount.kill()
    mount.mount()
    assert (mount.path / "file").read_bytes() == data + b"more" * busy


def test_a_read_only_mount_shows_everything_and_changes_nothing(mount):
    file, new = mount.path / "file", mount.path / "new"
    file.write_text("kept")
    before = record(mount.path)
    mount.umount()
    mount.mount("--read-only")
    assert os.statvfs(mount.path).f_flag & os.ST_RDONLY
    for change in (
        new.touch,
        new.mkdir,
        file.unlink,
        lambda: file.write_text("lost"),
        lambda: file.rename(new),
        lambda: file.chmod(0o600),
        lambda: os.setxattr(file, "user.a", b"1"),
    ):
        with pytest.raises(OSError) as refused:
            change()
        assert refused.value.errno == errno.EROFS
    assert mount.bvfs("rm", file, check=False).returncode == 1
    assert_same(before, record(mount.path), "while read-only")
    mount.umount()
    mount.mount()
    assert_same(before, record(mount.path), "afterwards")


def test_the_control_socket_is_for_the_owner_only_whatever_the_umask(unmounted):
    usual = os.umask(0)
    try:
        unmounted.mount("--allow-other")
    finally:
        os.umask(usual)
    socket = (unmounted.vault / "control.sock").stat()
    assert stat.S_ISSOCK(socket.st_mode)
    assert (socket.st_uid, socket.st_mode & 0o077) == (os.geteuid(), 0)


def test_status_fails_once_the_folder_is_unmounted(mount):
    assert mount.json("status", mount.path)["last_error"] is None
    mount.umount()
    assert mount.bvfs("status", mount.path, check=False).returncode == 1
