"""Commands beside a daemon that does not answer."""

import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager

import pytest

from bvfs.control import frames
from bvfs.control.client import connect
from bvfs.control.liveness import NoAnswer, giving_up_after
from bvfs.folder.layout import VaultFolder
from tests.mounts import MIB, environment, words


@contextmanager
def stopped(mount):
    os.kill(mount.daemon.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(mount.daemon.pid, signal.SIGCONT)


def test_a_time_out_is_kept(mount):
    def attempt(command):
        return mount.bvfs(*command, "--timeout", 0.5, check=False, timeout=30)

    commands = [
        ("sync", "--vault", mount.vault),
        ("sync", mount.path / "never looked up"),
        ("umount", mount.path),
    ]
    with stopped(mount), ThreadPoolExecutor() as threads:
        for done in list(threads.map(attempt, commands)):
            assert done.returncode == 1
            assert "did not answer within the time-out" in done.stderr
    (mount.path / "file").write_bytes(b"it is still mounted")


def test_other_commands_say_that_they_wait_and_then_go_on(mount):
    (mount.path / "file").write_bytes(b"content")
    commands = [("cat", "--vault", mount.vault, "file"), ("status", mount.path / "unknown")]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": environment()}
    with ExitStack() as stack:
        with stopped(mount):
            lines = [words([sys.executable, "-m", "bvfs", *command]) for command in commands]
            waiting = [stack.enter_context(subprocess.Popen(line, **pipes)) for line in lines]
            for process in waiting:
                assert b"does not answer; still waiting" in process.stderr.readline()
        assert waiting[0].stdout.read() == b"content"
        assert [process.wait(30) for process in waiting] == [0, 0]


def test_sending_and_connecting_give_up_too(mount):
    folder = VaultFolder(mount.vault)
    with closing(connect(folder)) as client, stopped(mount), giving_up_after(0):
        with pytest.raises(BlockingIOError), frames.address(folder) as address:
            while True:  # As a shell's prompt that runs `bvfs status` would, in time.
                with socket.socket(socket.AF_UNIX) as caller:
                    caller.setblocking(False)
                    caller.connect(address)
        with pytest.raises(NoAnswer):
            connect(folder)
        with pytest.raises(NoAnswer):
            client.send("append", b"/file", bytes(8 * MIB))


def test_long_work_is_not_taken_for_silence(mount, caplog):
    with closing(connect(VaultFolder(mount.vault))) as client, giving_up_after(0):
        client.send("outcome")
        with subprocess.Popen(["sh", "-c", 'sleep 1.2; fusermount3 -u "$0"', mount.path]):
            assert client.receive() is None
    assert not caplog.records
    assert mount.daemon.has_ended(20)
    mount.kill()
