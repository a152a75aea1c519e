"""Clocks for this process that a test moves: time that passes, jumps, and reboots."""

import sys
import time
from contextlib import contextmanager
from contextvars import ContextVar
from types import SimpleNamespace

import pytest

from bvfs.catalog.sqlite.connection import Catalog, create_catalog
from bvfs.model import clock
from bvfs.model.clock import ClockReading
from bvfs.model.ids import ROOT
from bvfs.model.operations import SetAttrs
from bvfs.model.units import SECOND
from bvfs.namespace.rules import tree_rules
from bvfs.vault.file_clock import file_time
from tests.catalogs import TESTER


@contextmanager
def later(passed):
    """Inside, ages are as they will be once so much time has really passed."""
    read = clock.read

    def shifted():
        now = read()
        return now._replace(time=now.time + passed, uptime=now.uptime + passed)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clock, "read", shifted)
        yield


@contextmanager
def ago(passed):
    """What is done inside was done so long ago, on a machine that has been on since."""
    now, uptime = time.time_ns, clock._uptime
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(time, "time_ns", lambda: now() - passed)
        patch.setattr(clock, "_uptime", lambda: uptime() - passed)
        yield


def follow(tree, monkeypatch):
    """Let time pass as a `Tree`'s own clock says."""
    monkeypatch.setattr(clock, "read", lambda: ClockReading(tree.time, "boot", tree.time, False))


class Machine:
    """Its clocks stand still between calls. `true` is the real time."""

    def __init__(self, monkeypatch, true, synced=False):
        self.true, self.error, self.synced = true, 0, synced
        self._boots, self._booted = 0, true
        monkeypatch.setattr(time, "time_ns", self.shown)
        monkeypatch.setattr(clock, "read", self._read)

    def shown(self):
        return self.true + self.error

    def _read(self):
        is_synced = self.synced and not self.error
        return ClockReading(self.shown(), str(self._boots), self.true - self._booted, is_synced)

    def switch_off(self, passed):
        self.true += passed
        self._boots, self._booted = self._boots + 1, self.true


class OwnClocks:
    """A wall clock for each device in this process. Tasks and threads keep that of their maker."""

    def __init__(self, monkeypatch):
        self._own, real, right = ContextVar("clock"), time.time_ns, SimpleNamespace(error=0)
        monkeypatch.setattr(time, "time_ns", lambda: real() + self._own.get(right).error)
        for name, module in list(sys.modules.items()):
            is_ours = name.startswith(("bvfs.", "tests.")) and name != __name__
            if is_ours and vars(module).get("file_time") is file_time:
                monkeypatch.setattr(module, "file_time", time.time_ns)

    @contextmanager
    def using(self, clock):
        """`clock.error` is how far it is ahead, and may be changed at any time."""
        token = self._own.set(clock)
        try:
            yield
        finally:
            self._own.reset(token)


class Diary(Machine):
    """A catalog on such a machine."""

    def __init__(self, folder, monkeypatch):
        super().__init__(monkeypatch, 1_700_000_000 * SECOND)
        create_catalog(folder / "diary.db")
        self.catalog = Catalog(folder / "diary.db", b"device")
        self.rows = self.catalog.tx
        self.apply([tree_rules.make_root(self.true, 0, 0)])

    def apply(self, operations):
        for operation in operations:
            self.catalog.run(tree_rules.apply, operation, TESTER)
        self.catalog.commit()
        return self.rows.head()

    def touch(self):
        return self.apply([SetAttrs(self.shown(), ROOT)])

    def close(self):
        self.catalog.close()
