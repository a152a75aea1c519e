"""Work that goes on until the mount dies, and what must be left of it afterwards.

`work` yields each time that it has finished another step. `verify` is told how many steps had
finished at all, and how many of them two seconds before the crash. One more may be half done.
"""

import itertools
import os
import random
import sqlite3
import time
from contextlib import closing

from tests.mounts import KIB, MIB, noise


def sync_folder(folder):
    fd = os.open(folder, os.O_RDONLY)
    os.fsync(fd)
    os.close(fd)


def write_all(fd, data):
    while data:
        data = data[os.write(fd, data) :]


class Load:
    def __init__(self, folder, seed):
        self.folder, self.path, self.seed = folder, folder / "file", seed

    def dice(self, step):
        return random.Random(f"{self.seed} {step}")

    def data(self, step, sizes=(1, 100, 5000, 5000, 70_000, 300 * KIB, MIB, 5 * MIB)):
        return noise((self.seed, step), self.dice(step).choice(sizes))

    def prepare(self):
        """Make what the work starts from. It is durable before the work begins."""


class ClosedFiles(Load):
    def work(self):
        for step in itertools.count():
            (self.folder / str(step)).write_bytes(self.data(step))
            yield

    def verify(self, done, settled):
        for step in range(settled):
            assert (self.folder / str(step)).read_bytes() == self.data(step), step


class SyncedFiles(Load):
    """Files that are synced and then renamed; every third is never closed."""

    def work(self):
        for step in itertools.count():
            fd = os.open(self.folder / f"{step}.new", os.O_WRONLY | os.O_CREAT)
            write_all(fd, self.data(step))
            os.fsync(fd)
            yield
            if step % 3:
                os.close(fd)
            os.rename(self.folder / f"{step}.new", self.folder / f"{step}.done")

    def verify(self, done, settled):
        for step in range(done):
            found = [path.read_bytes() for path in self.folder.glob(f"{step}.*")]
            assert found == [self.data(step)], step


class Replacements(Load):
    """An editor's saves, with no fsync at all."""

    synced = False

    def version(self, step):
        return b"%08d" % step + self.data(step)

    def prepare(self):
        self.path.write_bytes(self.version(0))

    def work(self):
        for step in itertools.count(1):
            fd = os.open(self.folder / "new", os.O_WRONLY | os.O_CREAT | os.O_EXCL)
            write_all(fd, self.version(step))
            if self.synced:
                os.fsync(fd)
            os.close(fd)
            os.rename(self.folder / "new", self.path)
            if self.synced:
                sync_folder(self.folder)
            yield

    def verify(self, done, settled):
        found = self.path.read_bytes()
        step = int(found[:8])
        assert (done if self.synced else settled) <= step <= done + 1
        assert found == self.version(step), f"version {step} is torn"


class SyncedReplacements(Replacements):
    synced = True


class Appends(Load):
    def line(self, step):
        return self.data(step, (1, 80, 80, 5000, 400 * KIB))

    def prepare(self):
        self.path.touch()

    def work(self):
        fd = os.open(self.path, os.O_WRONLY | os.O_APPEND)
        for step in itertools.count():
            write_all(fd, self.line(step))
            os.fdatasync(fd)
            yield
            if step % 7 == 0:
                os.close(fd)
                fd = os.open(self.path, os.O_WRONLY | os.O_APPEND)

    def verify(self, done, settled):
        found, synced = self.path.read_bytes(), b"".join(map(self.line, range(done)))
        assert found[: len(synced)] == synced
        assert len(found) <= len(synced) + len(self.line(done))


class Overwrites(Load):
    SIZE = 8 * MIB

    def edit(self, step):
        data = self.data(step, (1, 4096, 4096, 70_000, 2 * MIB))
        return self.dice(f"place {step}").randrange(self.SIZE - len(data)), data

    def prepare(self):
        self.path.write_bytes(noise(self.seed, self.SIZE))

    def work(self):
        fd = os.open(self.path, os.O_WRONLY)
        for step in itertools.count():
            offset, data = self.edit(step)
            os.lseek(fd, offset, os.SEEK_SET)
            write_all(fd, data)
            os.fsync(fd)
            yield
            if step % 11 == 10:
                os.close(fd)
                fd = os.open(self.path, os.O_WRONLY)

    def verify(self, done, settled):
        found, synced = self.path.read_bytes(), bytearray(noise(self.seed, self.SIZE))
        for offset, data in map(self.edit, range(done)):
            synced[offset : offset + len(data)] = data
        start, data = self.edit(done)
        end = start + len(data)
        assert (found[:start], found[end:]) == (synced[:start], synced[end:])
        choices = zip(found[start:end], synced[start:end], data, strict=True)
        assert all(byte in (old, new) for byte, old, new in choices)


class Transactions(Load):
    journal = "delete"

    def connect(self):
        database = sqlite3.connect(self.path, isolation_level=None)
        database.execute("pragma synchronous = extra")
        return closing(database)

    def row(self, step):
        return step, self.data(step, (10, 500, 20_000))

    def prepare(self):
        with self.connect() as database:
            database.execute(f"pragma journal_mode = {self.journal}")
            database.execute("create table steps (step integer primary key, data blob)")

    def work(self):
        with self.connect() as database:
            database.execute("pragma wal_autocheckpoint = 50")
            for step in itertools.count():
                database.execute("insert into steps values (?, ?)", self.row(step))
                yield

    def verify(self, done, settled):
        with self.connect() as database:
            assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
            rows = database.execute("select * from steps order by step").fetchall()
        assert len(rows) in (done, done + 1)
        assert rows == list(map(self.row, range(len(rows))))


class LoggedTransactions(Transactions):
    journal = "wal"


SYNCED = [SyncedFiles, SyncedReplacements, Appends, Overwrites, Transactions, LoggedTransactions]
UNSYNCED = [ClosedFiles, Replacements]


def perform(load, log):
    """Work, and note in `log`, outside the mount, when each step was finished."""
    with open(log, "a", buffering=1) as lines:
        for _ in load.work():
            print(time.monotonic(), file=lines)
            time.sleep(0.005)
