"""Starting a command under bubblewrap, passing signals on to it, and ending all that it left."""

import errno
import json
import os
import select
import shutil
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.sandbox.hiding import without_secrets

_SIGNALLED = 128
_PASSED_ON = signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGHUP, signal.SIGWINCH
# bubblewrap lets in what the machine mounts later, and that would be writable.
_UNSHARE = "--map-current-user", "--mount", "--propagation", "private"
_ISOLATION = (
    *("--unshare-user", "--unshare-pid", "--unshare-ipc", "--unshare-uts", "--unshare-cgroup-try"),
    *("--cap-drop", "ALL"),  # Root would keep them, and could take the covers off.
    "--disable-userns",  # In a namespace of its own, a process could hide the sandbox's mark.
    "--new-session",  # A program can type into its controlling terminal, for the shell to run.
    "--die-with-parent",
)
_SHELL = "/bin/sh", "-c", 'exec "$@"', "bvfs"  # It exits 127 or 126 where bubblewrap would say 1.
_BARRIERS = (
    ("user.max_user_namespaces", "0", "15000"),
    ("kernel.unprivileged_userns_clone", "0", "1"),
    ("kernel.apparmor_restrict_unprivileged_userns", "1", "0"),
)


def require_usable() -> None:
    """Try an empty sandbox, and raise with the cause if this machine allows none."""
    mounts = "--ro-bind", "/", "/", "--proc", "/proc", "--dev", "/dev", "--chdir", "/"
    command = [*_launcher(), *mounts, *_SHELL, "true"]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, cwd="/")
    if not done.returncode:
        return
    said = shown(done.stderr.strip().split(b"\n")[0])
    if "Unknown option" in said:
        cause = f"This bubblewrap is too old for a sandbox ({said})"
        raise BvfsError(errno.ENOTSUP, cause, "Install bubblewrap 0.8 or later")
    cause = "A sandbox needs user namespaces, which are forbidden here"
    for name, barring, allowing in _BARRIERS:
        setting = Path("/proc/sys", *name.split("."))
        if setting.exists() and setting.read_text().strip() == barring:
            next_step = f"As root, run `sysctl {name}={allowing}`"
            raise BvfsError(errno.EPERM, f"{cause}: {name} is {barring}", next_step)
    next_step = "In a container, allow them in its seccomp and AppArmor profiles, and unmask /proc"
    raise BvfsError(errno.EPERM, f"{cause} ({said})", next_step)


def _launcher() -> list[str]:
    return [
        _program("unshare", "util-linux"),
        *_UNSHARE,
        _program("bwrap", "bubblewrap"),
        *_ISOLATION,
    ]


def _program(name: str, package: str) -> str:
    if (path := shutil.which(name)) is None:
        cause = f"A sandbox needs the program {name}"
        raise BvfsError(errno.ENOENT, cause, f"Install the package {package}")
    return path


def run(mounts: Sequence[bytes], folder: bytes, command: Sequence[str], *, network: bool) -> int:
    """Returns the exit code, as a shell gives it, once every process in the sandbox has ended."""
    # Not by --unsetenv: the sandbox can read the environment that its first process started with.
    environment = without_secrets(os.environ)
    for name in "TMPDIR", "XDG_RUNTIME_DIR":
        if name in environment:
            environment[name] = "/tmp"
    reading, writing = os.pipe()
    options: list[str | bytes] = ["--json-status-fd", str(writing), "--chdir", folder, *mounts]
    words = [*_launcher(), *([] if network else ["--unshare-net"]), *options, *_SHELL, *command]
    with open(reading, "rb") as status:
        try:
            # In a session of its own, since a signal from the terminal would end it at once.
            outer = subprocess.Popen(
                words, env=environment, cwd="/", pass_fds=[writing], start_new_session=True
            )
        finally:
            os.close(writing)
        if started := status.readline():
            _attend(outer, json.loads(started)["child-pid"])
        code = outer.wait()
        if code > 0 and b"exit-code" not in status.read():
            cause = "bubblewrap could not set the sandbox up, so the command did not run"
            raise BvfsError(errno.EIO, cause, "See its message above")
    return code if code >= 0 else _SIGNALLED - code


def _attend(outer: "subprocess.Popen[bytes]", first: int) -> None:
    """`first` leads the command's process group, and takes all other processes with it."""

    def pass_on(number: int, _: object = None) -> None:
        if outer.returncode is None:
            try:
                os.killpg(first, number)
            except ProcessLookupError:  # The command has not started yet.
                outer.send_signal(number)

    def suspend(*_: object) -> None:
        pass_on(signal.SIGSTOP)
        os.kill(os.getpid(), signal.SIGSTOP)
        pass_on(signal.SIGCONT)

    for number in _PASSED_ON:
        signal.signal(number, pass_on)
    signal.signal(signal.SIGTSTP, suspend)
    with suppress(ProcessLookupError):
        handle = os.pidfd_open(first)
        try:
            outer.wait()
            signal.pidfd_send_signal(handle, signal.SIGKILL)
            select.select([handle], [], [])
        finally:
            os.close(handle)
