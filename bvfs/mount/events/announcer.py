"""Running the mimic, for as long as there are changes that watchers have not heard of."""

import errno
import inspect
import marshal
import subprocess
import sys
from contextlib import suppress

import trio

from bvfs.model.errors import BvfsError
from bvfs.model.limits import VIEW_NAME
from bvfs.model.operations import Place
from bvfs.mount.channel import Channel
from bvfs.mount.events import mimic
from bvfs.mount.events.pretence import Pretence
from bvfs.mount.events.steps import Mimicked, Unheard
from bvfs.mount.inodes import Inodes
from bvfs.namespace import paths
from bvfs.vault.kernel_cache import News
from bvfs.vault.vault import Vault

_MIMIC = inspect.getsource(mimic)  # An upgrade may replace the file under a running mount.
_AT_ONCE = 64
_IDLE_SECONDS = 30  # Then the mimic ends.
_PATIENCE_SECONDS = 5  # It may wait for a folder that a slow request holds.
_HUSH_SECONDS = 5


class Announcer:
    def __init__(self, channel: Channel, vault: Vault, inodes: Inodes, point: bytes) -> None:
        self._vault, self._rows, self._point = vault, vault.rows, point
        self._unheard = Unheard(vault.rows, inodes.nodes)
        self._pretence = Pretence(channel, vault, inodes)
        self._has_news, self._is_done = trio.Event(), trio.Event()
        self._is_done.set()
        self._in_mount = trio.Lock()
        self._hushed_until = 0.0

    async def announce(self, news: News) -> None:
        await self._unheard.add(news)
        if self._unheard:
            self._has_news.set()
            if self._is_done.is_set():
                self._is_done = trio.Event()

    async def until_announced(self) -> None:
        with trio.move_on_after(_PATIENCE_SECONDS):
            await self._is_done.wait()

    async def hush(self) -> None:
        with trio.move_on_after(_PATIENCE_SECONDS):
            self._hushed_until = trio.current_time() + _HUSH_SECONDS
            async with self._in_mount:
                self._hushed_until = trio.current_time() + _HUSH_SECONDS

    async def run(self) -> None:
        """Cancel it only once the mount answers no more. That does not wait for the mimic."""
        while True:
            await self._has_news.wait()
            process = await trio.lowlevel.open_process(
                [sys.executable, "-IS", "-c", _MIMIC],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                cwd="/",
                start_new_session=True,  # A Ctrl-C is meant for the daemon.
            )
            assert process.stdin and process.stdout
            async with process.stdout, process.stdin:
                while self._has_news.is_set():
                    self._has_news = trio.Event()
                    await self._work_off(process)
                    with trio.move_on_after(_IDLE_SECONDS):
                        await self._has_news.wait()
            await process.wait()

    async def _work_off(self, process: trio.Process) -> None:
        try:
            for steps in self._unheard.take(_AT_ONCE):
                while trio.current_time() < self._hushed_until:
                    await trio.sleep_until(self._hushed_until)
                async with self._in_mount:
                    await self._repeat(process, steps)
        finally:
            if not self._unheard:
                self._is_done.set()

    async def _repeat(self, process: trio.Process, steps: list[Mimicked]) -> None:
        assert process.stdin and process.stdout
        top = paths.path_of(self._rows, self._vault.top)
        named = [(step, [self._name(top, place) for place in step.places]) for step in steps]
        named = [(step, names) for step, names in named if all(names)]
        calls = [(step.action, step.node.mode, names) for step, names in named]
        self._pretence.begin(process.pid, [step for step, _ in named])
        with suppress(trio.BrokenResourceError):
            await process.stdin.send_all(marshal.dumps((self._point, calls)))
        is_alive = await process.stdout.receive_some(1)
        self._pretence.end()
        if not is_alive:
            cause = f"The process that raises events exited {await process.wait()}"
            raise BvfsError(errno.EIO, cause)

    def _name(self, top: bytes | None, place: Place) -> mimic.Name | None:
        folder, name = self._rows.find_node(place[0]), place[1]
        path = paths.below(top, paths.path_of(self._rows, folder.id)) if top and folder else None
        if folder is None or path is None or name == VIEW_NAME:
            return None
        return path or b".", folder.inode, name
