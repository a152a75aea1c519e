"""Commands and views see the closes and the mapped pages that the kernel holds back."""

import os
import resource
import select
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path

import pytest

from bvfs.control.client import connect
from bvfs.folder.layout import VaultFolder
from tests.mount.holders import mapping
from tests.mount.namespaces import mount_namespace
from tests.mounts import bvfs_here, eventually, run


def stored(mount, name, *flags):
    return mount.bvfs("cat", "--vault", mount.vault, name, *flags, text=False).stdout


@contextmanager
def covered(mount):
    """Put the mount out of everyone's sight, the daemon's too."""
    run("mount", "-t", "tmpfs", "cover", mount.path)
    try:
        yield
    finally:
        run("umount", mount.path)


def test_snapshots_forks_and_exec_hold_mapped_pages(mount):
    (top := mount.path / "top").mkdir()
    names = [f"file{n}" for n in range(4)]
    with mapping(*(top / name for name in names)) as mapper:
        expected = mapper.write("snapshot")
        (top / names[0]).rename(top / "renamed")
        names[0] = "renamed"
        bvfs_here("snapshot", "create", "one", mount.path)
        for name in names:
            assert (top / ".bvfs/snapshots/one" / name).read_bytes() == expected
        expected = mapper.write("the fork")
        bvfs_here("fork", top, mount.path / "fork")
        assert all((mount.path / "fork" / name).read_bytes() == expected for name in names)
        expected = mapper.write("for exec")
        mount.bvfs("exec", "true", cwd=top)
        assert stored(mount, "top/renamed") == expected
    assert sorted(os.listdir(mount.path)) == ["fork", "top"]


def test_cp_and_get_hold_mapped_pages_and_leave_other_open_files_alone(mount, folder):
    (top := mount.path / "top").mkdir()
    (mount.path / "closed").write_bytes(b"closed")
    with mapping(mount.path / "file", pages=100) as mapper:
        os.link(mount.path / "file", top / "link")
        expected = mapper.write("for cp")
        bvfs_here("get", mount.path / "closed", folder / "closed")
        assert b"for cp" not in stored(mount, "file")
        bvfs_here("cp", top, mount.path / "copy")
        assert (mount.path / "copy/link").read_bytes() == expected
        expected = mapper.write("for get")
        bvfs_here("get", mount.path / "file", folder / "got")
        assert (folder / "got").read_bytes() == expected


def test_a_mapped_file_that_was_deleted_holds_up_nothing(mount):
    with mapping(mount.path / "deleted", mount.path / "kept", pages=100) as mapper:
        (mount.path / "deleted").unlink()
        expected = mapper.write("written")
        bvfs_here("snapshot", "create", "one", mount.path)
        assert stored(mount, "kept", "--at", "one") == expected


def test_a_command_that_cannot_see_the_mount_gets_mapped_pages(root, mount):
    with mount_namespace() as inside, mapping(mount.path / "file") as mapper:
        expected = mapper.write("written")
        mount.bvfs("snapshot", "create", "one", "--vault", mount.vault, prefix=inside)
        assert stored(mount, "file", "--at", "one") == expected


def test_a_mount_that_its_daemon_cannot_see_gives_up_mapped_pages(root, mount):
    with mapping(mount.path / "file") as mapper:
        expected = mapper.write("written")
        with covered(mount):
            bvfs_here("snapshot", "create", "one", "--vault", mount.vault)
        assert stored(mount, "file", "--at", "one") == expected


@pytest.mark.parametrize("ending", ["bvfs sync", "sync -f", "signal"])
def test_mapped_pages_outlive_the_daemon(mount, ending):
    with mapping(mount.path / "file", pages=1500) as mapper:
        expected = mapper.write("written")
        if ending == "signal":
            os.kill(mount.daemon.pid, signal.SIGTERM)
            assert mount.daemon.has_ended(60)
        elif ending == "sync -f":
            run("sync", "-f", mount.path)
        else:
            bvfs_here("sync", mount.path)
        mount.kill()
    mount.mount()
    assert (mount.path / "file").read_bytes() == expected


def test_a_deleted_file_is_let_go_after_its_pages_were_collected(mount):
    with mapping(mount.path / "file", pages=20) as mapper:
        mapper.write("written")
        bvfs_here("sync", mount.path)
    fd = os.open(mount.path / "file", os.O_RDWR)
    os.unlink(mount.path / "file")
    for _ in range(100):  # More than memory holds, so it goes to a spool file.
        os.write(fd, bytes(1 << 20))
    assert os.listdir(mount.vault / "spools")
    os.close(fd)
    eventually(lambda: not os.listdir(mount.vault / "spools"), "the spool file to go")


@pytest.mark.parametrize("hidden", [False, True])
def test_a_daemon_can_be_killed_while_it_collects_pages(root, mount, hidden):
    tasks = Path(f"/proc/{mount.daemon.pid}/task")

    def waiting_visitors():
        pids = [pid for each in tasks.glob("*/children") for pid in each.read_text().split()]
        stats = {pid: run("cat", f"/proc/{pid}/stat", check=False).stdout for pid in pids}
        return [int(pid) for pid, stat in stats.items() if ") D " in stat]

    with (
        mapping(mount.path / "file", pages=3000) as mapper,
        closing(connect(VaultFolder(mount.vault))) as client,
        covered(mount) if hidden else nullcontext(),
    ):
        for attempt in range(50):
            mapper.write(f"attempt {attempt}")
            client.send("settle", True)
            answered = threading.Thread(target=select.select, args=([client._socket], [], []))
            answered.start()
            while answered.is_alive() and not (visitors := waiting_visitors()):
                pass
            if visitors:
                break
            client.receive()
        assert visitors, "no visitor was seen waiting"
        mount.kill()
        state = Path(f"/proc/{visitors[0]}/stat")
        eventually(
            lambda: ") D " not in run("cat", state, check=False).stdout, "the visitor to end"
        )
    mount.mount()


def queue_closes(mount):
    """Returns the last file's name. The daemon is stopped, so they queue however fast it is."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    (mount.path / "first").write_bytes(b"teaches the kernel that there is no flush")
    fds = [os.open(mount.path / str(n), os.O_CREAT | os.O_WRONLY) for n in range(1500)]
    for fd in fds:
        os.write(fd, os.urandom(5000))
    os.kill(mount.daemon.pid, signal.SIGSTOP)
    try:
        for fd in fds:
            os.close(fd)
    finally:
        os.kill(mount.daemon.pid, signal.SIGCONT)
    return str(len(fds) - 1)


@contextmanager
def endless_requests(mount):
    """Several programs keep the device from ever being empty, and close nothing."""
    script = "import os, sys\nwhile True: os.statvfs(sys.argv[1])"
    loads = [subprocess.Popen([sys.executable, "-IS", "-c", script, mount.path]) for _ in range(3)]
    try:
        yield
    finally:
        for load in loads:
            load.kill()
            load.wait()


def test_a_command_sees_every_closed_file(mount):
    last = queue_closes(mount)
    assert '"size": 5000' in bvfs_here("ls", mount.path / last, "--json").stdout


def test_a_command_returns_under_load_that_never_pauses(mount):
    with open(mount.path / "stays open", "wb"), endless_requests(mount):
        (mount.path / "closed").write_bytes(b"content")
        assert stored(mount, "closed") == b"content"


def test_views_show_every_closed_file_to_many_readers_at_once(mount):
    history = mount.path / ".bvfs/history"
    os.listdir(history)

    def sizes(name):
        return [entry.stat().st_size for entry in os.scandir(history / name)]

    with ThreadPoolExecutor(120) as threads:
        last = queue_closes(mount)
        names = [str(int(last) - n) for n in range(120)]
        assert all(found and set(found) == {5000} for found in threads.map(sizes, names))


@pytest.mark.parametrize("flags", [["-f"], []])
def test_sync_with_a_path_makes_every_file_durable(mount, flags):
    (mount.path / "other").touch()
    with open(mount.path / "open", "wb", buffering=0) as file:
        file.write(b"still open")
        (mount.path / "closed").write_bytes(b"closed")
        run("sync", *flags, mount.path / "other")
        mount.kill()
    mount.mount()
    assert (mount.path / "open").read_bytes() == b"still open"
    assert (mount.path / "closed").read_bytes() == b"closed"
