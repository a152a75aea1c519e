"""Signals to a program that waits for a store or a server that has stalled."""

import select
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest
import trio

from tests.mounts import MIB, REPOSITORY, eventually, noise
from tests.vaults import fill

DATA = noise(0, 6 * MIB)
PROGRAM = """
import mmap, os, signal, sys
signal.signal(signal.SIGINT, lambda *_: sys.exit(7))
signal.signal(signal.SIGUSR1, lambda *_: None)
signal.signal(signal.SIGHUP, lambda *_: None)
def direct(name):
    os.readv(os.open(name, os.O_RDONLY | os.O_DIRECT), [mmap.mmap(-1, 1 << 20)])
def mapped(name):
    mmap.mmap(os.open(name, os.O_RDONLY), 0, prot=mmap.PROT_READ)[5000]
def synced(name):
    os.write(fd := os.open(name, os.O_WRONLY | os.O_CREAT), b"written")
    os.fsync(fd)
print(flush=True)
"""


@contextmanager
def waiting(mount, call, stdin=None):
    command = [sys.executable, "-ISc", PROGRAM + call]
    with subprocess.Popen(command, cwd=mount.path, stdin=stdin, stdout=subprocess.PIPE) as program:
        try:
            program.stdout.readline()
            assert not select.select([program.stdout], [], [], 0.2)[0], f"{call} did not wait"
            yield program
        finally:
            program.kill()


@pytest.fixture(params=["bucket", "server"])
def far(request):
    """A mount with remote durability that lacks the bytes of `file`, and its network."""
    if request.param == "bucket":
        url, network = request.getfixturevalue("bucket").url, request.getfixturevalue("proxy")
        mount = request.getfixturevalue("unmounted")
        trio.run(fill, mount.vault, url, {b"/file": DATA})
        mount.mount("--durability", "remote")
    else:
        network, mounting = map(request.getfixturevalue, ("network", "mount_replica"))
        ((writer := mounting("writer")).path / "file").write_bytes(DATA)
        writer.umount()
        mount = mounting("reader", "--durability", "remote", url=network.url)
    yield mount, network
    network.heal()
    if mount.daemon:
        mount.umount()


def test_ctrl_c_ends_each_wait_and_loses_nothing(far):
    mount, network = far
    mount.shell("cp file longer; truncate -s +1 longer")  # Its hash is not known.
    network.stall()
    calls = "open('file', 'rb').read()", "direct('file')", "synced('new')"
    for call in *calls, "os.fsync(os.open('.', 0))", "os.getxattr('longer', 'user.bvfs.hash')":
        with waiting(mount, call) as program:
            program.send_signal(signal.SIGINT)
            assert program.wait(3) == 7, call
    with waiting(mount, "synced('killed')") as program:
        program.terminate()
        assert program.wait(3) == -signal.SIGTERM
    with waiting(mount, "mapped('file')") as program:
        program.send_signal(signal.SIGINT)  # A page fault can only start again, never fail.
        with pytest.raises(subprocess.TimeoutExpired):
            program.wait(0.3)
        program.terminate()
        assert program.wait(3) == -signal.SIGTERM
    network.heal()
    eventually(lambda: mount.json("status", mount.path)["online"], "the store")
    mount.sync()
    assert (mount.path / "file").read_bytes() == DATA
    assert mount.versions("new") == mount.versions("killed") == [b"written"]


def test_only_a_signal_to_stop_ends_a_write_or_copy_that_is_held_back(
    bucket, proxy, unmounted, tmp_path, request
):
    (tmp_path / "sitecustomize.py").write_text(
        "from bvfs.vault.upload import pack_uploader\npack_uploader.BACKLOG_BYTES = 0"
    )
    unmounted.env = {"PYTHONPATH": f"{tmp_path}:{REPOSITORY}"}
    mount = unmounted.mount("--store", bucket.url, "--durability", "remote")
    request.addfinalizer(proxy.heal)
    unsaved = (mount.path / "unsaved").open("w+b", buffering=0)
    request.addfinalizer(unsaved.close)
    unsaved.write(data := noise("unsaved", 6 << 20))
    proxy.stall(only="PUT")
    proxy.reset_counts()
    # Python would repeat a call that a signal has ended.
    call = (
        "import ctypes; fd = os.open('held', os.O_WRONLY | os.O_CREAT); "
        "ctypes.CDLL(None).write(fd, bytes(1 << 20), 1 << 20)"
    )
    with waiting(mount, "synced('first')") as first:
        eventually(lambda: proxy.requests["PUT"], "an upload")
        with waiting(mount, call) as program:
            program.send_signal(signal.SIGUSR1)
            program.send_signal(signal.SIGHUP)
            with pytest.raises(subprocess.TimeoutExpired):
                program.wait(0.3)
            program.send_signal(signal.SIGINT)
            assert program.wait(3) == 7
        copy = "os.copy_file_range(0, os.open('copy', os.O_WRONLY | os.O_CREAT), 1 << 30, 0)"
        with waiting(mount, copy, stdin=unsaved) as program:
            program.send_signal(signal.SIGINT)
            assert program.wait(3) == 7
        first.terminate()
    proxy.heal()
    copied = (mount.path / "copy").read_bytes()
    assert 0 < len(copied) < len(data) and data.startswith(copied)
    unsaved.close()
    assert (mount.path / "held").read_bytes() == b""
    mount.sync()
