"""Run the `bvfs` command, and hold real mounts that cannot hang or outlive a test."""

import json
import os
import random
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from click.testing import CliRunner

from bvfs.cli import main
from bvfs.model.errors import BvfsError

REPOSITORY = Path(__file__).resolve().parent.parent
KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
COMMAND_SECONDS = 90
# Random tests take another seed, or run that many times longer, when asked to.
SEED = int(os.environ.get("BVFS_TEST_SEED", "1"))
SCALE = float(os.environ.get("BVFS_TEST_SCALE", "1"))
# Less than pytest's own time-out, whose signal cannot end a call that waits on a mount.
WATCHDOG_SECONDS = int(280 * max(SCALE, 1))


def require(condition, what):
    """Skip a test that this machine cannot run. In CI every test must run."""
    if not condition:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


def require_root():
    require(os.geteuid() == 0, "root, to act as other users and to mount file systems")


def require_programs(*names):
    for name in names:
        require(shutil.which(name), f"the program {name}")


def environment(changes=None):
    """This process's environment, in which `bvfs` is this tree's. None removes a variable."""
    paths = [str(REPOSITORY), *filter(None, [os.environ.get("PYTHONPATH")])]
    programs = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    ours = {"PYTHONPATH": os.pathsep.join(paths), "PATH": programs}
    ours["PYTHONDONTWRITEBYTECODE"] = None  # Or each command would compile all that it imports.
    merged = {**os.environ, **ours, **(changes or {})}
    return {name: str(value) for name, value in merged.items() if value is not None}


def words(args):
    return [os.fsdecode(arg) if isinstance(arg, bytes) else str(arg) for arg in args]


def run(*args, check=True, cwd=None, env=None, input=None, text=True, timeout=COMMAND_SECONDS):
    """Run a program. Its output is text, with odd bytes escaped as in file names, or bytes."""
    command = words(args)
    # Files, not pipes: a daemon that inherits a pipe would keep its reader waiting.
    with (
        tempfile.TemporaryFile() as stdin,
        tempfile.TemporaryFile() as stdout,
        tempfile.TemporaryFile() as stderr,
    ):
        stdin.write(os.fsencode(input or b""))
        stdin.seek(0)
        process = subprocess.Popen(
            command, stdin=stdin, stdout=stdout, stderr=stderr, cwd=cwd, env=environment(env)
        )
        try:
            process.wait(timeout)
        except subprocess.TimeoutExpired:
            process.kill()  # Not waited for: it may be stuck until the mount is torn down.
            raise
        stdout.seek(0)
        stderr.seek(0)
        out, err = stdout.read(), os.fsdecode(stderr.read())
    if check and process.returncode:
        raise AssertionError(f"{command} exited {process.returncode}\n{out[-2000:]!r}\n{err}")
    return subprocess.CompletedProcess(
        command, process.returncode, os.fsdecode(out) if text else out, err
    )


def bvfs(*args, prefix=(), **options):
    """Run `bvfs`, after a `prefix` such as `setpriv ...`. The options are those of `run`."""
    return run(*prefix, sys.executable, "-m", "bvfs", *args, **options)


def bvfs_here(*args, check=True, env=None):
    """Like `bvfs`, in this process, which has done the importing. It must start no daemon."""
    done = CliRunner().invoke(main.bvfs, words(args), env=env)
    if not isinstance(done.exception, BvfsError | SystemExit | None):
        raise done.exception
    err = done.stderr + (str(done.exception) if isinstance(done.exception, BvfsError) else "")
    assert not (check and done.exit_code), f"{args} failed\n{done.stdout[-2000:]}\n{err}"
    return subprocess.CompletedProcess(args, done.exit_code, done.stdout, err)


def eventually(condition, what, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited {seconds} seconds for {what}"
        time.sleep(0.05)


def noise(seed, size):
    """Bytes that do not compress, the same for the same seed."""
    return random.Random(str(seed)).randbytes(size)


@contextmanager
def open_folder():
    """A temporary folder that every user can reach, which pytest's own are not."""
    path = Path(tempfile.mkdtemp(prefix="bvfs-")).resolve()
    path.chmod(0o755)
    try:
        yield path
    finally:
        run("rm", "-rf", "--one-file-system", path, check=False)


class Daemon:
    """A mount's process. A watchdog kills it if the test hangs, or if the test run dies.

    Killing it fails every call that waits on the mount. The watchdog is a process, because a
    thread would never run while a page fault on the mount holds the GIL.
    """

    def __init__(self, pid):
        self.pid = pid
        self._handle = os.pidfd_open(pid)
        script = (
            "import select, signal, sys\n"
            f"select.select([sys.stdin, {self._handle}], [], [], {WATCHDOG_SECONDS})\n"
            f"signal.pidfd_send_signal({self._handle}, signal.SIGKILL)"
        )
        self._watchdog = subprocess.Popen(
            [sys.executable, "-IS", "-c", script],
            stdin=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            pass_fds=[self._handle],
        )

    def has_ended(self, seconds):
        return bool(select.select([self._handle], [], [], seconds)[0])

    def kill(self):
        with suppress(ProcessLookupError):
            signal.pidfd_send_signal(self._handle, signal.SIGKILL)
        ended = self.has_ended(20)
        self._watchdog.kill()
        self._watchdog.communicate()
        os.close(self._handle)
        assert ended, f"process {self.pid} outlived SIGKILL"


class Mount:
    """A vault and its mount point. Leaving `with` unmounts, then checks every chunk."""

    def __init__(self, path, vault, *, env=None, prefix=()):
        self.path, self.vault = Path(path), Path(vault)
        self.env, self.prefix = env, prefix
        self.flags = ()
        self.daemon = None

    def __enter__(self):
        return self

    def __exit__(self, kind, error, traceback):
        try:
            if kind is None and self.daemon:
                self.umount()
        finally:
            self.abandon()
        if kind is None and self.vault.exists():
            self.check()

    def bvfs(self, *args, **options):
        return bvfs(*args, **{"env": self.env, "prefix": self.prefix, **options})

    def shell(self, script):
        """Run a script in the mount, stopping at its first failure. Returns what it printed."""
        return run("sh", "-ec", script, cwd=self.path).stdout

    def json(self, *args, **options):
        return json.loads(self.bvfs(*args, "--json", **options).stdout)

    def mount(self, *flags):
        if not os.path.exists("/dev/fuse"):
            pytest.fail("needs FUSE, and there is no /dev/fuse")
        self.flags = flags
        self.daemon = Daemon(self.json("mount", self.path, "--vault", self.vault, *flags)["pid"])
        assert self.is_mounted()
        return self

    def umount(self):
        self.bvfs("umount", self.path)
        assert not self.is_mounted()
        assert self.daemon.has_ended(20), "the daemon outlived its mount"
        self.kill()

    def remount(self):
        """Mount afresh with the same flags, so that the kernel has nothing cached."""
        self.umount()
        self.mount(*self.flags)

    def kill(self):
        """SIGKILL the daemon and wait for its end. The dead mount stays in place."""
        daemon, self.daemon = self.daemon, None
        daemon.kill()

    def abandon(self):
        """Leave no daemon and no mount, whatever state they are in."""
        if not self.daemon and self.is_mounted():
            with suppress(AssertionError, OSError, subprocess.TimeoutExpired):
                self.daemon = Daemon(self.json("status", self.path, timeout=10)["pid"])
        if self.daemon:
            self.kill()
        if self.is_mounted():
            run(*self.prefix, "fusermount3", "-uz", self.path)

    def is_mounted(self):
        """Whether a mount, live or dead, is in place. This does not touch it."""
        table = run(*self.prefix, "cat", "/proc/self/mounts").stdout
        wanted = str(self.path).replace(" ", r"\040")
        return any(line.split(" ")[1] == wanted for line in table.splitlines())

    def sync(self):
        self.bvfs("sync", self.path)

    def check(self):
        command = self.bvfs if self.env or self.prefix else bvfs_here
        command("check", "--vault", self.vault, "--data")

    def store_bytes(self, part=""):
        """The size of the store or a part of it, once all earlier work has reached it."""
        if self.daemon:
            self.sync()
        files = (path for path in (self.vault / "store" / part).rglob("*") if path.is_file())
        return sum(path.stat().st_size for path in files)

    def versions(self, name):
        """The content of each version of a file, oldest first."""
        path = self.path / name
        numbers = sorted(entry["version"] for entry in self.json("log", path))
        return [self.bvfs("cat", path, "--version", n, text=False).stdout for n in numbers]
