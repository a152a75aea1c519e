"""One OpenSearch node with a small heap. It has no password, so any local user can reach it."""

import errno
import json
import os
import tempfile
from pathlib import Path

from bvfs.model.errors import BvfsError
from bvfs_server.dev.processes import LOOPBACK, Child, find_program, free_port, unprivileged

_START_SECONDS = 240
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


class OpenSearch:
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
        child.wait_until(lambda: bound in self._log.read_bytes()[start:], _START_SECONDS)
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
