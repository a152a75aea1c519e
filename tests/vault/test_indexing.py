import fcntl
import os
import time
from pathlib import Path

import pytest
import trio

from bvfs.vault import indexing


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(indexing, "QUIET_SECONDS", 0.5)
    monkeypatch.setattr(indexing, "_WAIT_SECONDS", 0.5)


def indexers(vault):
    """The processes that this one started on a vault."""
    lists = Path("/proc/self/task").glob("*/children")
    children = [int(pid) for each in lists for pid in each.read_text().split()]
    name = os.fsencode(vault.vault.folder.path)
    return [pid for pid in children if name in Path(f"/proc/{pid}/cmdline").read_bytes()]


async def until(condition, work=lambda: None):
    with trio.fail_after(60):
        while not (result := condition()):
            work()
            await trio.sleep(0.2)
    return result


def keep_busy():
    end = time.process_time() + 0.05
    while time.process_time() < end:
        pass


async def test_the_indexer_runs_idly_gives_way_to_work_and_comes_back(vault, nursery):
    await vault.write(b"/a", b"text")
    await vault.settle()
    with vault.vault.folder.index.with_suffix(".lock").open("wb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # So that it cannot end by itself.
        nursery.start_soon(vault.vault.indexing.run)
        [first] = await until(lambda: indexers(vault))
        await until(lambda: os.sched_getscheduler(first) == os.SCHED_IDLE)
        await until(lambda: not indexers(vault), keep_busy)
        [second] = await until(lambda: indexers(vault))
        vault.vault.indexing.stop()
        await until(lambda: second not in indexers(vault))
    await until(vault.vault.folder.index.exists)


async def test_no_indexer_starts_if_the_setting_is_manual(vault):
    vault.vault.folder.change_setting("indexing", "manual")
    await vault.write(b"/a", b"text")
    await vault.settle()
    with trio.move_on_after(2):
        await vault.vault.indexing.run()
    assert not vault.vault.folder.index.with_suffix(".lock").exists()


@pytest.mark.parametrize("part", ["counters.value", "Indexing._stop_when_busy"])
async def test_a_fault_around_the_indexer_is_logged_and_ends_nothing(
    vault, nursery, monkeypatch, caplog, part
):
    def fail(*_):
        raise RuntimeError("The disk failed")

    await vault.write(b"/a", b"text")
    await vault.settle()
    with monkeypatch.context() as patch:
        patch.setattr(f"bvfs.vault.indexing.{part}", fail)
        nursery.start_soon(vault.vault.indexing.run)
        await until(lambda: "Indexing failed" in caplog.text)
