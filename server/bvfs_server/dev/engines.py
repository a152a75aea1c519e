"""Postgres, NATS and Redis, each with its data, password and log in a folder of ours."""

import errno
import os
import secrets
import shutil
import signal
from pathlib import Path

from bvfs.model.disk import write_atomically
from bvfs.model.errors import BvfsError
from bvfs_server.db.connections import connect
from bvfs_server.dev.processes import LOOPBACK, Child, find_program, free_port, unprivileged
from bvfs_server.errors import Unavailable


class _Engine:
    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._log, self._port = folder / name, folder / f"{name}.log", free_port()
        self._folder.mkdir(0o700, exist_ok=True)
        if not (memory := self._folder / "password").exists():
            write_atomically(memory, secrets.token_hex(24).encode())
        self._password = memory.read_text()

    def _listen(self, *command: str) -> Child:
        command = (*command, "--port", str(self._port))
        child = Child(command, self._log, signal.SIGINT, cwd=self._folder)
        child.wait_until(lambda: child.listens_on(self._port))
        return child


class Postgres(_Engine):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "postgres")
        self._maker = folder / "postgres.program"  # No other major release can read its data.
        self.url = f"postgresql://bvfs:{self._password}@{LOOPBACK}:{self._port}/postgres"

    @staticmethod
    def program() -> Path | None:
        debian = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
        return find_program("postgres", *debian)

    def start(self) -> Child:
        if not (self._folder / "data").exists():
            self._create()
        settings = {"listen_addresses": LOOPBACK, "unix_socket_directories": "", "port": self._port}
        flags = [f"--{name}={value}" for name, value in settings.items()]
        child = self._run("postgres", "-D", "{folder}/data", *flags)
        child.wait_until(self._answers)
        return child

    def _create(self) -> None:
        shutil.rmtree(self._folder / "new", ignore_errors=True)
        self._maker.unlink(missing_ok=True)
        if program := self.program():
            self._maker.symlink_to(program)
        flags = ("--username=bvfs", "--auth=scram-sha-256", "--encoding=UTF8", "--locale=C")
        child = self._run("initdb", "-D", "{folder}/new", "--pwfile={folder}/password", *flags)
        child.wait_until(lambda: child.process.poll() == 0)
        (self._folder / "new").rename(self._folder / "data")

    def _run(self, name: str, *arguments: str) -> Child:
        if not (postgres := self._maker.resolve() if self._maker.exists() else self.program()):
            next_step = "Install it, or run `scripts/services postgres`"
            raise BvfsError(errno.ENOENT, "Postgres is not installed", next_step)
        if user := unprivileged():  # Postgres refuses to run as root.
            for path in (self._folder, self._folder / "password"):
                os.chown(path, user["user"], user["group"])
        # The folders above may be closed to that user, so its own is handed over open.
        fd = os.open(self._folder, os.O_RDONLY)
        try:
            filled = [argument.format(folder=f"/proc/self/fd/{fd}") for argument in arguments]
            command = [str(postgres.with_name(name)), *filled]
            env = {"PATH": os.environ.get("PATH", os.defpath)}
            return Child(command, self._log, signal.SIGINT, pass_fds=[fd], cwd="/", env=env, **user)
        finally:
            os.close(fd)

    def _answers(self) -> bool:
        try:
            connect(self.url).close()
        except Unavailable:
            return False
        return True


class Nats(_Engine):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "nats")
        config = f'authorization {{ token: "{self._password}" }}\n'
        write_atomically(self._folder / "config", config.encode())
        self.url = f"nats://{self._password}@{LOOPBACK}:{self._port}"

    @staticmethod
    def program() -> Path | None:
        return find_program("nats-server")

    def start(self) -> Child:
        flags = ["--config", "config", "--jetstream", "--store_dir", "."]
        return self._listen(str(self.program()), *flags, "--addr", LOOPBACK)


class Redis(_Engine):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "redis")
        config = f'requirepass {self._password}\nsave ""\n'
        write_atomically(self._folder / "config", config.encode())
        self.url = f"redis://:{self._password}@{LOOPBACK}:{self._port}"

    @staticmethod
    def program() -> Path | None:
        return find_program("redis-server")

    def start(self) -> Child:
        return self._listen(str(self.program()), "config", "--bind", LOOPBACK)
