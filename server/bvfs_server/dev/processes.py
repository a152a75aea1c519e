"""Child processes that listen on loopback, log to a file, and end when this process does."""

import errno
import os
import pwd
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from bvfs.model.errors import BvfsError
from bvfs_server.settings import Settings

_PORTS = range(12_000, 32_000)
LOOPBACK = "127.0.0.1"
INSTALLED = user_cache_path("bvfs-services") / "bin"
_START_SECONDS = 90
_STOP_SECONDS = 15
_LISTENING = "0A"


def find_program(name: str, *more_folders: Path) -> Path | None:
    """The copy that scripts/services installed, or else the system's."""
    folders = (INSTALLED, os.environ.get("PATH", ""), "/usr/sbin", *more_folders)
    found = shutil.which(name, path=os.pathsep.join(map(str, folders)))
    return Path(found).resolve() if found else None


def free_port() -> int:
    """Below Linux's range for outgoing connections, one of which could take it before its use."""
    while True:
        port = secrets.choice(_PORTS)
        try:
            with socket.create_server((LOOPBACK, port)):
                return port
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def unprivileged() -> dict[str, Any]:
    """The options with which root starts a `Child` as nobody. For any other user, none."""
    if os.geteuid() != 0:
        return {}
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


class Child:
    """Start it from a thread that outlives it: the kernel stops it when that thread ends."""

    def __init__(
        self,
        command: Sequence[str | Path],
        log: Path,
        stop_signal: signal.Signals = signal.SIGTERM,
        **options: Any,
    ) -> None:
        self.log, self._stop_signal = log, stop_signal
        with log.open("ab") as output:
            self.process = subprocess.Popen(
                ["setpriv", "--pdeathsig", stop_signal.name, *command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,  # Ctrl-C reaches only us, and we stop them in order.
                **options,
            )

    @property
    def running(self) -> bool:
        return self.process.poll() is None

    def listens_on(self, port: int) -> bool:
        """That something answers there proves nothing: another server may have taken the port."""
        sockets = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:])
        listeners = {
            f"socket:[{fields[9]}]"
            for fields in sockets
            if fields[1].endswith(f":{port:04X}") and fields[3] == _LISTENING
        }
        with suppress(OSError):  # It has ended, or has just closed a file.
            files = Path(f"/proc/{self.process.pid}/fd").iterdir()
            return any(os.readlink(file) in listeners for file in files)
        return False

    def wait_until(self, is_ready: Callable[[], bool], seconds: int = _START_SECONDS) -> None:
        deadline = time.monotonic() + seconds
        try:
            while not is_ready():
                if not self.running or time.monotonic() > deadline:
                    raise self.failure()
                time.sleep(0.05)
        except BaseException:
            self.stop()
            raise

    def failure(self) -> BvfsError:
        last = " ".join(self.log.read_text(errors="replace").splitlines()[-3:])
        return BvfsError(errno.EIO, f"{self.log.stem} failed: {last}", f"See {self.log}")

    def stop(self) -> None:
        self.process.send_signal(self._stop_signal)
        try:
            self.process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self.kill()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


def start_part(settings: Settings, log: Path, *arguments: str) -> Child:
    """One of the server's own processes, started as an operator would."""
    command = [sys.executable, "-m", "bvfs_server", *arguments]
    return Child(command, log, env={**os.environ, **settings.environment()})


def start_api(settings: Settings, log: Path, port: int, grpc_port: int = 0) -> Child:
    ports = "--port", str(port), "--grpc-port", str(grpc_port)
    child = start_part(settings, log, "serve", "--host", LOOPBACK, *ports)
    child.wait_until(lambda: child.listens_on(port))
    return child
