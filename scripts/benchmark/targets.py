"""The file systems that are timed side by side. Each is made afresh for every round."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from benchmark.disk import is_mounted, work_folder
from benchmark.processes import Failed, run
from benchmark.vault import fresh_vault

START_LIMIT_S = 30
STOP_LIMIT_S = 10


@dataclass(frozen=True)
class Mounted:
    folder: Path
    state: Path  # All that it keeps on disk, caches included.
    pid: int | None = None
    sync: Callable[[], float] | None = None


@dataclass(frozen=True)
class Target:
    mount: Callable[[], AbstractContextManager[Mounted]]
    program: str | None = None  # What it needs on PATH.
    by_default: bool = True


@contextmanager
def serving(folder: Path, *command: str | Path) -> Iterator[int]:
    """Runs a FUSE daemon that stays in the foreground, and yields its pid once it is mounted."""
    folder.mkdir()
    log = folder.with_suffix(".log")
    with log.open("wb") as output:
        daemon = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, process_group=0
        )
    try:
        give_up = time.monotonic() + START_LIMIT_S
        while not is_mounted(folder):
            if daemon.poll() is not None or time.monotonic() > give_up:
                raise Failed(f"{command[0]} did not mount: {log.read_text(errors='replace')}")
            time.sleep(0.02)
        yield daemon.pid
    finally:
        try:
            if is_mounted(folder):
                run("fusermount3", "-uz", folder)
        finally:
            with suppress(subprocess.TimeoutExpired):
                daemon.wait(STOP_LIMIT_S)
            if daemon.returncode is None:
                os.killpg(daemon.pid, signal.SIGKILL)
                daemon.wait()


@contextmanager
def _daemon(command: Callable[[Path, Path], list[str | Path]]) -> Iterator[Mounted]:
    with work_folder() as work:
        folder, state = work / "mount", work / "state"
        state.mkdir()
        with serving(folder, *command(folder, state)) as pid:
            yield Mounted(folder, state, pid)


@contextmanager
def _bvfs(*options: str) -> Iterator[Mounted]:
    with fresh_vault(*options) as vault:
        yield Mounted(vault.folder, vault.path, vault.pid, vault.sync)


@contextmanager
def _local() -> Iterator[Mounted]:
    with work_folder() as work:
        yield Mounted(work, work)


def _floor(folder: Path, state: Path) -> list[str | Path]:
    return [sys.executable, "-P", Path(__file__).with_name("floor.py"), folder]


def _bindfs(folder: Path, state: Path) -> list[str | Path]:
    return ["bindfs", "-f", "--no-allow-other", state, folder]


@cache
def rclone_has_links() -> bool:
    return "--vfs-links" in run("rclone", "mount", "--help").output


def _rclone(folder: Path, state: Path) -> list[str | Path]:
    (state / "store").mkdir()
    return [
        *("rclone", "mount", state / "store", folder, "--config", state / "rclone.conf"),
        *("--vfs-cache-mode", "full", "--cache-dir", state / "cache"),
        *(["--links"] if rclone_has_links() else []),
    ]


def _juicefs(folder: Path, state: Path) -> list[str | Path]:
    juicefs, catalog = ("juicefs", "--no-agent"), f"sqlite3://{state}/meta.db"
    run(*juicefs, "format", "--storage", "file", "--bucket", f"{state}/store/", catalog, "bench")
    caches = ("attr", "entry", "dir-entry", "negative-entry", "open")
    return [
        *(*juicefs, "mount", "--no-usage-report", "--no-syslog", "--metrics", "127.0.0.1:0"),
        *("--writeback", "--enable-xattr", "--cache-dir", state / "cache", "--readdir-cache"),
        *(f"--{name}-cache=3600s" for name in caches),
        *(catalog, folder),
    ]


TARGETS = {
    "bvfs": Target(_bvfs),
    "bvfs-noxattr": Target(partial(_bvfs, "-o", "noxattr"), by_default=False),
    "local": Target(_local),
    "floor": Target(partial(_daemon, _floor)),
    "bindfs": Target(partial(_daemon, _bindfs), "bindfs"),
    "rclone": Target(partial(_daemon, _rclone), "rclone"),
    "juicefs": Target(partial(_daemon, _juicefs), "juicefs"),
}
