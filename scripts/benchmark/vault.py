"""A bvfs vault and its mount, driven through the command line."""

import json
import os
import signal
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from benchmark.disk import is_mounted, work_folder
from benchmark.processes import Finished, run

BVFS = Path(sys.executable).with_name("bvfs")


class Vault:
    def __init__(self, work: Path, options: Sequence[str], env: Mapping[str, str]) -> None:
        self.path = work / "vault"
        self.folder = work / "mount"
        self.options = options
        self.env = {"XDG_DATA_HOME": f"{work}/data", "XDG_STATE_HOME": f"{work}/state", **env}
        self.pid = 0  # The daemon's, while it is mounted.

    def bvfs(self, *arguments: str | Path) -> Finished:
        return run(BVFS, *arguments, env=self.env)

    def ask(self, *arguments: str | Path) -> Any:
        """What a bvfs command answers in JSON."""
        return json.loads(self.bvfs(*arguments, "--json").output)

    def longest_wait(self, *arguments: str | Path) -> tuple[float, float]:
        """The seconds that a command takes, and that the slowest request meanwhile does."""
        longest = 0.0
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(self.bvfs, *arguments)
            while not running.done():
                began = time.perf_counter()
                os.statvfs(self.folder)
                longest = max(longest, time.perf_counter() - began)
                time.sleep(0.01)
            return running.result().seconds, longest

    def mount(self) -> float:
        """Returns the seconds until the mount was ready."""
        seconds = self.bvfs("mount", self.folder, "--vault", self.path, *self.options).seconds
        self.pid = self.ask("status", self.folder)["pid"]
        return seconds

    def unmount(self) -> None:
        self.bvfs("umount", self.folder)
        self.pid = 0

    @contextmanager
    def mounted(self) -> Iterator[None]:
        try:
            self.mount()
            yield
            self.unmount()
        finally:
            self.abandon()

    def remount(self) -> float:
        """Empties the kernel's and the daemon's caches of this mount. Returns as `mount` does."""
        self.unmount()
        return self.mount()

    def sync(self) -> float:
        return self.bvfs("sync", self.folder).seconds

    def abandon(self) -> None:
        """Ends a mount that `unmount` did not, hung or not."""
        if is_mounted(self.folder):
            if self.pid:
                with suppress(ProcessLookupError):
                    os.kill(self.pid, signal.SIGKILL)
            run("fusermount3", "-uz", self.folder)


@contextmanager
def fresh_vault(*options: str, env: Mapping[str, str] | None = None) -> Iterator[Vault]:
    """A new vault, mounted with these options of `bvfs mount`, and deleted afterwards."""
    with work_folder() as work:
        vault = Vault(work, options, env or {})
        with vault.mounted():
            yield vault
