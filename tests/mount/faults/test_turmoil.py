"""Writers, mappings, snapshots, prune and gc at once, on a full disk and with a jumping clock."""

import os
import random
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import count
from subprocess import PIPE, Popen

import pytest

from bvfs.catalog.sqlite.connection import CatalogReader
from tests.mount.faults.disks import fill_from_outside, free_bytes, small_disk, until_full
from tests.mount.holders import mapping
from tests.mounts import KIB, MIB, SCALE, SEED, Mount, noise, require_programs

ROUNDS = int(10 * SCALE)
SIZES = [40, 3 * KIB, 70 * KIB, 300 * KIB, 900 * KIB]
JUMPS = ["+0", "+365d", "-365d", "+2d", "-3h", "+0", "+10y"]
MAPPED_PAGES = 16


class Clock:
    """The wall clock of the daemon and of every command."""

    def __init__(self, path, preloading):
        self._path = path
        # With the "fix", each switch of threads takes milliseconds.
        common = preloading | {"FAKETIME_FORCE_MONOTONIC_FIX": "0", "NO_FAKE_STAT": "1"}
        # Sparing the monotonic clock breaks `time.sleep`, so a command keeps its first offset.
        self.for_commands = dict(common)
        self._for_daemon = common | {
            "FAKETIME_TIMESTAMP_FILE": path,
            "FAKETIME_CACHE_DURATION": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        }
        self.set("+0")

    def start(self, mount):
        mount.env = self._for_daemon
        mount.mount()
        mount.env = self.for_commands
        return mount

    def set(self, offset):
        self.for_commands["FAKETIME"] = offset
        self._path.with_suffix(".new").write_text(offset)
        self._path.with_suffix(".new").rename(self._path)


@pytest.fixture
def clock(folder):
    """The wrapper stays throughout, because it owns a semaphore that every faked process opens."""
    require_programs("faketime")
    names = "LD_PRELOAD", "FAKETIME_SHARED"
    command = ["faketime", "-m", "-f", "+0", "sh", "-c", f"printenv {' '.join(names)}; cat"]
    with Popen(command, stdin=PIPE, stdout=PIPE, text=True) as wrapper:
        yield Clock(folder / "clock", {name: wrapper.stdout.readline().strip() for name in names})


class Turmoil:
    def __init__(self, mount, disk, clock):
        self.mount, self.disk, self.clock = mount, disk, clock
        self.work = mount.path / "work"
        self.ended = threading.Event()
        self.synced = {}  # What each file starts with, by the word of `fsync`.
        self.changes = {}  # When each was last replaced or deleted.
        self.snapshots = {}
        self.ticks = count()
        self.saves = self.refusals = self.freed = self.snapshots_taken = 0

    def write(self, writer):
        chance = random.Random(f"{SEED} {writer}")
        while not self.ended.wait(0.05):
            name = f"{writer}-{chance.randrange(8)}"
            # Few seeds, so that writers keep meeting chunks that are about to be freed.
            data = noise(chance.randrange(30), chance.choice(SIZES))
            way = chance.choice(
                [self.overwrite, self.replace, self.append, self.patch, self.delete]
            )
            with until_full():
                self.refusals += 1
                way(name, data)
                self.refusals, self.saves = self.refusals - 1, self.saves + 1

    def forget(self, name):
        self.changes[name] = next(self.ticks)
        return self.synced.pop(name, None)

    def overwrite(self, name, data):
        self.forget(name)
        save(self.work / name, "wb", data)
        self.synced[name] = data

    def replace(self, name, data):
        save(new := self.work / f"{name}.new", "wb", data)
        self.forget(name)
        new.rename(self.work / name)
        save(self.work / name, "ab", b"")
        self.synced[name] = data

    def append(self, name, data):
        if name in self.synced:
            before = (self.work / name).read_bytes()
            assert before.startswith(self.synced[name]), name
            save(self.work / name, "ab", data[: 20 * KIB])
            self.synced[name] = before + data[: 20 * KIB]

    def patch(self, name, data):
        """In place, so that `gc` trims chunks which other writers are about to store whole."""
        if name in self.synced:
            after = bytearray((self.work / name).read_bytes())
            self.forget(name)
            with open(self.work / name, "r+b", buffering=0) as file:
                for start in range(len(after) // 3, len(after), 32 * KIB):
                    written = os.pwrite(file.fileno(), data[: 4 * KIB], start)
                    after[start : start + written] = data[:written]
                os.fsync(file.fileno())
            self.synced[name] = bytes(after)

    def delete(self, name, _data):
        self.forget(name)
        try:
            (self.work / name).unlink(missing_ok=True)
        except OSError as error:
            raise AssertionError(f"deleting was refused: {error}") from None

    def take_snapshots(self, mapper):
        for number in count():
            if self.ended.is_set():
                return
            if len(self.snapshots) == 2:
                self.verify_snapshot(oldest := next(iter(self.snapshots)))
                del self.snapshots[oldest]
                self.mount.bvfs("snapshot", "delete", oldest, self.mount.path)
            mapped, name = mapper.write(f"word {number:06}"), f"s{number}"
            began, synced = next(self.ticks), dict(self.synced)
            done = self.mount.bvfs("snapshot", "create", name, self.mount.path, check=False)
            if done.returncode:
                assert "full" in done.stderr or "No space" in done.stderr, done.stderr
                continue
            steady = {n: data for n, data in synced.items() if self.changes[n] < began}
            self.snapshots[name] = steady | {"mapped": mapped}
            self.snapshots_taken += 1

    def verify_snapshot(self, name):
        verify(self.mount.path / ".bvfs" / "snapshots" / name / "work", self.snapshots[name])

    def tend(self):
        """None of this may fail, however full the disk is."""
        chance, mount = random.Random(SEED), self.mount
        for _ in range(ROUNDS):
            self.clock.set(chance.choice(JUMPS))
            (self.disk / "other").unlink(missing_ok=True)
            if chance.random() < 0.3:
                fill_from_outside(self.disk)
            erasing = [
                ("prune", self.work, "--keep", "1"),
                ("prune", self.work, "--keep", "1"),
                ("trash", "purge", self.work),
                ("prune", mount.path, "--older-than", "1d"),
            ]
            mount.bvfs(*chance.choice(erasing))
            self.clock.set(chance.choice(JUMPS))
            grace = chance.choice(["0", "0", "0", "1h"])
            self.freed += mount.json("gc", mount.path, "--grace", grace)["deleted_packs"]
        (self.disk / "other").unlink(missing_ok=True)

    def run(self, mapper):
        def until_one_ends(work, *args):
            try:
                work(*args)
            finally:
                self.ended.set()

        jobs = [(self.write, "a"), (self.write, "b"), (self.take_snapshots, mapper), (self.tend,)]
        with ThreadPoolExecutor(len(jobs)) as pool:
            for job in [pool.submit(until_one_ends, *job) for job in jobs]:
                job.result()


def save(path, mode, data):
    with open(path, mode) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def verify(folder, expected):
    for name, data in expected.items():
        is_whole = (folder / name).read_bytes().startswith(data)
        assert is_whole, f"{folder / name} lost what was acknowledged"


def test_nothing_acknowledged_is_lost_on_a_full_disk_with_a_jumping_clock(clock, folder):
    print(f"BVFS_TEST_SEED={SEED}")
    with (
        small_disk(folder / "disk", 16 + int(2 * SCALE)) as disk,
        Mount(folder / "mnt", disk / "vault") as mount,
    ):
        turmoil = Turmoil(clock.start(mount), disk, clock)
        turmoil.work.mkdir()
        for draft in b"first", b"second":
            (mount.path / "notes").write_bytes(draft)
            mount.sync()
        with mapping(turmoil.work / "mapped", pages=MAPPED_PAGES) as mapper:
            turmoil.run(mapper)
            mount.kill()
        print({name: n for name, n in vars(turmoil).items() if isinstance(n, int)})
        assert turmoil.saves and turmoil.refusals and turmoil.freed and turmoil.snapshots_taken

        clock.set("+0")
        clock.start(mount)
        verify(turmoil.work, turmoil.synced)
        assert mount.versions("notes") == [b"first", b"second"], "erased on a jump of the clock"
        mount.bvfs("check", mount.path, "--data")
        with closing(CatalogReader(mount.vault / "catalog.db")) as rows:
            assert rows.query("SELECT 1 FROM gap"), "nothing was forgotten meanwhile"
        for name in turmoil.snapshots:
            turmoil.verify_snapshot(name)

        for snapshot in mount.json("snapshot", "list", mount.path):
            mount.bvfs("snapshot", "delete", snapshot["name"], mount.path)
        shutil.rmtree(turmoil.work)
        mount.bvfs("trash", "purge", mount.path)
        mount.bvfs("gc", mount.path, "--grace", "0")
        assert mount.store_bytes("packs") < KIB and free_bytes(disk) > MIB
