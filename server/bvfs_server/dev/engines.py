"""Postgres, NATS, Redis and OpenSearch, each with its data and log in a folder of ours."""

import errno
import json
import os
import secrets
import shutil
import signal
import tempfile
from pathlib import Path

from bvfs.model.disk import write_atomically
from bvfs.model.errors import BvfsError
from bvfs_server.db.connections import connect
from bvfs_server.dev.processes import LOOPBACK, Child, find_program, free_port, unprivileged
from bvfs_server.errors import Unavailable

_OPENSEARCH_START_SECONDS = 240
_JVM_OPTIONS = """-Xms128m
-Xmx512m
-XX:+UseSerialGC
-XX:TieredStopAtLevel=1
-XX:-UsePerfData
-javaagent:agent/opensearch-agent.jar
-Djava.net.preferIPv4Stack=true
-Djava.io.tmpdir=${OPENSEARCH_TMPDIR}
"""
_LOGGING = """appender.console.type = Console
appender.console.name = console
appender.console.layout.type = PatternLayout
appender.console.layout.pattern = %d{ISO8601} %p %m%n
rootLogger.level = info
rootLogger.appenderRef.console.ref = console
"""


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


class OpenSearch:
    """One node with a small heap. It alone has no password, so any local user can reach it."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._port = folder / "opensearch", free_port()
        self._log = folder / "opensearch.log"
        self._user = unprivileged()
        self.url = f"http://{LOOPBACK}:{self._port}"
        if self._user:
            # It refuses to run as root, and needs a folder whose whole path is open to its user.
            self._temporary = tempfile.TemporaryDirectory(prefix="bvfs-opensearch-", dir="/var/tmp")
            self._folder = Path(self._temporary.name)
        self._configure()

    @staticmethod
    def program() -> Path | None:
        return find_program("opensearch")

    def start(self) -> Child:
        if not (program := self.program()):
            next_step = "Install it, or run `scripts/services opensearch`"
            raise BvfsError(errno.ENOENT, "OpenSearch is not installed", next_step)
        env = {
            name: value
            for name, value in os.environ.items()
            if name in ("PATH", "JAVA_HOME", "OPENSEARCH_JAVA_HOME")
        }
        for prefix in program.parents:  # conda-forge's has its Java beside it.
            if (prefix / "conda-meta").exists():
                env["OPENSEARCH_JAVA_HOME"] = str(prefix / "lib/jvm")
                break
        env["OPENSEARCH_PATH_CONF"] = str(self._folder / "config")
        env["OPENSEARCH_TMPDIR"] = str(self._folder / "tmp")
        # Root may lack the right to see another user's sockets, so the log tells whose the port is.
        start = self._log.stat().st_size if self._log.exists() else 0
        bound = f"publish_address {{{LOOPBACK}:{self._port}}}".encode()
        child = Child([program], self._log, cwd="/", env=env, **self._user)
        child.wait_until(lambda: bound in self._log.read_bytes()[start:], _OPENSEARCH_START_SECONDS)
        return child

    def _configure(self) -> None:
        settings = {
            "discovery.type": "single-node",
            "network.host": LOOPBACK,
            "http.port": self._port,
            "transport.port": free_port(),
            "path.data": str(self._folder / "data"),
            "path.logs": str(self._folder / "tmp"),
            "cluster.routing.allocation.disk.threshold_enabled": False,
        }
        files = {
            self._folder / "config/opensearch.yml": json.dumps(settings, indent=0),
            self._folder / "config/jvm.options": _JVM_OPTIONS,
            self._folder / "config/log4j2.properties": _LOGGING,
        }
        folders = self._folder, self._folder / "config", self._folder / "tmp"
        for folder in folders:
            folder.mkdir(0o700, exist_ok=True)
        for path, text in files.items():
            path.write_text(text)
        for path in (*files, *reversed(folders)) if self._user else ():
            os.chown(path, self._user["user"], self._user["group"])
