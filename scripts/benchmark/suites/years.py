"""Years of nights, builds and edits under a retention, beside a fresh vault that keeps the same.

Both vaults are driven in this process, with a clock that starts in the past and ends today.
"""

import os
import random
import stat
import statistics
import sys
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import click
import trio

from benchmark.disk import bytes_under, work_folder
from benchmark.processes import progress
from benchmark.report import JSON_OPTION, Figure, publish
from benchmark.vault import Vault as Mounted
from bvfs.catalog import scans
from bvfs.control.host import open_vault
from bvfs.folder import settings
from bvfs.folder.create import create_vault
from bvfs.folder.layout import VaultFolder
from bvfs.model import activities, clock
from bvfs.model.limits import KIB
from bvfs.model.operations import DropSnapshot, TakeSnapshot
from bvfs.model.progress import SILENT
from bvfs.model.units import DAY
from bvfs.namespace import paths
from bvfs.vault import file_clock
from bvfs.vault.maintenance.upkeep_runner import tend_if_due
from bvfs.vault.store_remote import StoreRemote
from bvfs.vault.vault import Vault

RETENTION_DAYS = 30
_FOLDERS, _BUILT, _EDITS = 10, 6, 3
Tree = dict[bytes, int]  # Each file, and the seed of its bytes.


class Day(NamedTuple):
    built: Tree
    edited: Tree
    backed_up: Tree
    deleted: list[bytes]


def life(files: int, days: int) -> tuple[Tree, list[Day]]:
    """The first tree, and what each day does. As many files come as go."""
    rng, lived = random.Random(0), []
    first = {b"/d%d/file-%d" % (n % _FOLDERS, n): rng.getrandbits(60) for n in range(files)}
    names = list(first)
    for day in range(days):
        built = {b"/node_modules/%d-%d.js" % (day, n): rng.getrandbits(60) for n in range(_BUILT)}
        edited = {name: rng.getrandbits(60) for name in rng.sample(names[: files // 10], _EDITS)}
        deleted = [names.pop(rng.randrange(files // 10, files))]
        names.append(b"/d%d/file-%d" % (day % _FOLDERS, files + day))
        backed_up = {name: rng.getrandbits(60) for name in (rng.choice(names), names[-1])}
        lived.append(Day(built, edited, backed_up, deleted))
    return first, lived


def kept_nights(today: int) -> set[int]:
    """Seven daily, four weekly and twelve monthly ones."""
    periods = (1, 7), (7, 4), (30, 12)
    nights = ((today // days - n) * days for days, count in periods for n in range(count))
    return {night for night in nights if night >= 0}


class MovedClock:
    behind = 0

    @contextmanager
    def in_use(self) -> Iterator[None]:
        now, uptime, file_time = time.time_ns, clock._uptime, file_clock.file_time
        users = [m for m in sys.modules.values() if vars(m).get("file_time") is file_time]
        with ExitStack() as stack:
            stack.enter_context(patch.object(time, "time_ns", lambda: now() - self.behind))
            stack.enter_context(patch.object(clock, "_uptime", lambda: uptime() - self.behind))
            for module in users:
                stack.enter_context(patch.object(module, "file_time", time.time_ns))
            yield


class Owner:
    def __init__(self, vault: Vault) -> None:
        self._vault, self._rows, self._by = vault, vault.rows, activities.own("put")
        self._nights: set[int] = set()

    async def make_folder(self, path: bytes) -> None:
        mode = stat.S_IFDIR | 0o755
        await self._vault.tree.make(*paths.place(self._rows, path), mode, self._by, 0, 0)

    async def write(self, tree: Tree) -> None:
        files, flags = self._vault.files, os.O_WRONLY | os.O_TRUNC
        for path, seed in tree.items():
            if node := paths.find(self._rows, path):
                handle = await files.open(node.id, flags, self._by)
            else:
                place, mode = paths.place(self._rows, path), stat.S_IFREG | 0o644
                node = await self._vault.tree.make(*place, mode, self._by, 0, 0)
                handle = files.open_new(node, flags, self._by)
            await files.write(handle, 0, random.Random(seed).randbytes(KIB + seed % (16 * KIB)))
            await files.release(handle)
        await self._vault._parts.saves.seal_closed()

    async def remove(self, *places: bytes, folder: bool = False) -> None:
        for path in places:
            await self._vault.tree.remove(
                *paths.place(self._rows, path), self._by, 1, folder=folder
            )

    async def night(self, number: int, kept: set[int]) -> None:
        now, lapsed = time.time_ns(), sorted(self._nights - kept)
        drops = (DropSnapshot(now, f"night-{each}") for each in lapsed)
        await self._vault.commands.apply([TakeSnapshot(now, f"night-{number}"), *drops], self._by)
        self._nights = (self._nights & kept) | {number}

    async def live(self, number: int, day: Day) -> None:
        self._by = activities.own("npm")
        await self.make_folder(b"/node_modules")
        await self.write(day.built)
        await self.remove(*day.built)
        await self.remove(b"/node_modules", folder=True)
        self._by = activities.own("vim")
        await self.write(day.edited)
        self._by = activities.own("backup")
        await self.remove(*day.deleted)
        await self.write(day.backed_up)
        await self.night(number, kept_nights(number))
        await self._vault._parts.commits.commit()

    async def tend(self) -> None:
        """What a mount does each day by itself."""
        remote = self._vault._remote
        assert isinstance(remote, StoreRemote)
        await tend_if_due(self._vault._parts, remote.upkeep)


@asynccontextmanager
async def _opened(folder: VaultFolder) -> AsyncIterator[Vault]:
    with folder.held():
        async with open_vault(folder) as vault:
            await vault._remote.require_usable()
            yield vault


async def _fill(
    folder: VaultFolder, first: Tree, days: list[Day], tend_every: int, skipped: int
) -> None:
    """Of the days before `skipped`, only the nights that are kept in the end are written."""
    moved, kept = MovedClock(), kept_nights(len(days) - 1)
    moved.behind = (len(days) + 1) * DAY
    with moved.in_use():
        create_vault(folder, settings.fresh()._replace(retention=f"{RETENTION_DAYS}d"))
        async with _opened(folder) as vault:
            owner, written, tree = Owner(vault), Tree(), dict(first)
            for number in range(_FOLDERS):
                await owner.make_folder(b"/d%d" % number)
            await owner.write({} if skipped else first)
            for number, day in enumerate(days):
                moved.behind -= DAY
                if number >= skipped:
                    await owner.live(number, day)
                    if number % tend_every == 0 and not skipped:
                        await owner.tend()
                    continue
                tree |= day.edited | day.backed_up
                for path in day.deleted:
                    del tree[path]
                if number in kept or number == skipped - 1:
                    await owner.remove(*(written.keys() - tree.keys()))
                    await owner.write(dict(sorted(tree.items() - written.items())))
                    await owner.night(number, kept)
                    await vault._parts.commits.commit()
                    written = dict(tree)
            moved.behind -= DAY
            await owner.tend()
            await vault.collect(0, False, SILENT)


async def _measure(folder: VaultFolder) -> dict[tuple[str, str], float]:
    async with _opened(folder) as vault:
        versions, times = sum(1 for each in scans.versions(vault.rows) if each.content), []
        for _ in range(5):
            began = time.perf_counter()
            await vault.collect(0, False, SILENT)
            times.append(time.perf_counter() - began)
    return {
        ("Kept versions", ""): versions,
        ("Catalog", "KiB"): folder.catalog.stat().st_size / KIB,
        ("Store", "KiB"): bytes_under(folder.path / "store") / KIB,
        ("`gc`", "ms"): 1000 * statistics.median(times),
    }


def _start(vault: Mounted) -> float:
    try:
        seconds = vault.mount()
        vault.unmount()
    finally:
        vault.abandon()
    return seconds


@click.command(params=[JSON_OPTION])
@click.option("--days", type=click.IntRange(RETENTION_DAYS + 3), default=3 * 365, show_default=True)
@click.option("--files", type=click.IntRange(10 * _EDITS), default=500, show_default=True)
@click.option(
    "--tend-every",
    type=click.IntRange(1),
    default=30,
    show_default=True,
    help="After how many days the daily upkeep runs. It takes most of the time.",
)
def command(days: int, files: int, tend_every: int, json_file: Path | None) -> None:
    """Simulate three years with a retention, and compare the vault with a fresh one."""
    with work_folder() as first, work_folder() as second:
        vaults = Mounted(first, (), {}), Mounted(second, (), {})
        for vault, skipped in zip(vaults, (0, days - RETENTION_DAYS - 2), strict=True):
            progress(f"Making the {'fresh' if skipped else 'old'} vault")
            trio.run(_fill, VaultFolder(vault.path), *life(files, days), tend_every, skipped)
        old, fresh = (trio.run(_measure, VaultFolder(vault.path)) for vault in vaults)
        turns = [list(map(_start, vaults)) for _ in range(5)]
        for found, starts in zip((old, fresh), zip(*turns, strict=True), strict=True):
            found["A mount's start", "ms"] = 1000 * statistics.median(starts)
        vaults[0].bvfs("check", "--vault", vaults[0].path)
    figures = []
    for (measure, unit), value in old.items():
        figures += [
            Figure(f"{measure}, after {days:,} days", value, unit),
            Figure(f"{measure}, fresh", fresh[measure, unit], unit),
        ]
        if unit:
            figures.append(Figure(measure, value / fresh[measure, unit], "times", ("at most", 2)))
    publish(figures, json_file)
