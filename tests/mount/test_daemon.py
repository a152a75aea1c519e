import errno
import os
import signal
import stat
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from subprocess import DEVNULL, PIPE

import pytest

from tests.mount.programs.trees import assert_same, record
from tests.mounts import MIB, Daemon, Mount, environment, eventually, noise, run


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


def test_sigterm_unmounts_while_programs_never_pause(mount):
    (mount.path / "file").touch()
    loop = "import os\nprint(flush=True)\nwhile True: os.close(os.open('file', os.O_RDONLY))"
    with ExitStack() as programs:
        for _ in range(3):
            command, pipes = [sys.executable, "-ISc", loop], {"stdout": PIPE, "stderr": DEVNULL}
            program = programs.enter_context(subprocess.Popen(command, cwd=mount.path, **pipes))
            programs.callback(program.kill)
            program.stdout.readline()
        os.kill(mount.daemon.pid, signal.SIGTERM)
        assert mount.daemon.has_ended(30) and not mount.is_mounted()
    mount.kill()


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


@pytest.mark.parametrize("flags", [(), ("--at", "@1")], ids=["live", "past"])
def test_status_tells_of_a_dead_mount_and_how_to_mount_it_again(mount, flags):
    mount.shell("echo kept >file")
    mount.umount()
    mount.mount(*flags).kill()
    again = " ".join([f"bvfs mount {mount.path} --vault {mount.vault}", *flags])
    for naming in [mount.path], ["--vault", mount.vault]:
        done = mount.bvfs("status", *naming, check=False)
        assert done.returncode == 1
        assert f"The process behind {mount.path} has ended. Run `{again}`" in done.stderr
    mount.mount(*flags)


@contextmanager
def in_a_container(mount, script):
    """Runs a script, up to its `read`, in a mount namespace that has a copy of the mount."""
    others = f"findmnt -rno TARGET -t fuse.bvfs | grep -vxF {mount.path} | xargs -r umount -l"
    command = ["unshare", "--mount", "sh", "-c", f"{others}; cd {mount.path}; {script}"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"ready\n"
        yield process


def test_umount_ends_a_mount_that_another_namespace_has_a_copy_of(root, unmounted):
    mount = unmounted
    mount.path.mkdir()
    run("mount", "-t", "tmpfs", "under", mount.path)
    try:
        mount.mount()
        with in_a_container(mount, "echo kept >file; echo ready; read _"):
            mount.bvfs("umount", mount.path)
            assert mount.daemon.has_ended(60)
        assert os.path.ismount(mount.path)
    finally:
        run("umount", "--lazy", mount.path, check=False)
    mount.kill()
    assert (mount.mount().path / "file").read_text() == "kept\n"


def test_umount_waits_for_a_writer_in_another_namespace(root, mount):
    command = [sys.executable, "-m", "bvfs", "umount", mount.path]
    with in_a_container(mount, "exec 3>file; echo ready; read _; echo late >&3"):
        umount = subprocess.Popen(command, env=environment(), stderr=subprocess.PIPE)
        assert b"open for writing" in umount.stderr.readline()
    umount.communicate(timeout=90)
    assert umount.returncode == 0
    mount.kill()
    assert (mount.mount().path / "file").read_text() == "late\n"


def test_umount_gives_up_on_such_a_writer_after_its_time_out_and_loses_nothing(root, mount):
    with in_a_container(mount, "exec 3>file; echo ready; read _; echo late >&3"):
        umount = mount.bvfs("umount", mount.path, "--timeout", "0.1", check=False)
        assert umount.returncode == 1 and "still has a file open" in umount.stderr
        assert not mount.is_mounted()
    assert mount.daemon.has_ended(60)
    mount.kill()
    assert (mount.mount().path / "file").read_text() == "late\n"


def test_a_mount_that_ends_late_spares_the_next_vault_in_its_folder(root, mount, folder):
    command = [sys.executable, "-m", "bvfs", "umount", mount.path]
    with Mount(mount.path, folder / "next") as successor:
        with in_a_container(mount, "exec 3>file; echo ready; read _; exec cat 3>&-") as container:
            umount = subprocess.Popen(command, env=environment(), stderr=subprocess.PIPE)
            assert b"open for writing" in umount.stderr.readline()
            (successor.mount().path / "other").write_text("kept")
            os.write(container.stdin.fileno(), b"close the file, and stay\n")
            umount.communicate(timeout=90)
        assert umount.returncode == 0
        mount.kill()
        assert (successor.path / "other").read_text() == "kept"
    assert os.listdir(mount.mount().path) == ["file"]


def test_umount_names_a_bind_mount_that_keeps_the_vault_mounted(root, mount, folder):
    (bound := folder / "bound").mkdir()
    run("mount", "--bind", mount.path, bound)
    try:
        done = mount.bvfs("umount", mount.path, check=False)
        assert done.returncode == 1 and f"still at {bound}" in done.stderr
        (bound / "file").write_text("kept")
    finally:
        mount.bvfs("umount", bound)
    assert mount.daemon.has_ended(60)
    mount.kill()
    assert (mount.mount().path / "file").read_text() == "kept"
