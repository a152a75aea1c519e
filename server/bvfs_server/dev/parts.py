"""The server's own processes, started as an operator would."""

import os
import sys
from pathlib import Path

from bvfs_server.dev.processes import LOOPBACK, Child
from bvfs_server.settings import Settings


def start_part(settings: Settings, log: Path, *arguments: str) -> Child:
    command = [sys.executable, "-m", "bvfs_server", *arguments]
    return Child(command, log, env={**os.environ, **settings.environment()})


def start_api(settings: Settings, log: Path, port: int, grpc_port: int = 0) -> Child:
    ports = "--port", str(port), "--grpc-port", str(grpc_port)
    child = start_part(settings, log, "serve", "--host", LOOPBACK, *ports)
    child.wait_until(lambda: child.listens_on(port))
    return child
