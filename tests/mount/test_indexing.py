import fcntl
import os
import time
from pathlib import Path

import pytest
import trio

from bvfs.catalog.tables import counters
from bvfs.commands.indexer import update
from bvfs.mount import indexing
from tests.documents import found
from tests.vaults import driving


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


def is_idle(pid):
    group = Path(f"/proc/{pid}/autogroup")
    return os.sched_getscheduler(pid) == os.SCHED_IDLE and (
        not group.exists() or group.read_text().endswith(" nice 19\n")
    )


@pytest.fixture
async def vault(request, tmp_path):
    store = (tmp_path / "store").as_uri() if getattr(request, "param", False) else None
    (tmp_path / "store").mkdir()
    async with driving(tmp_path / "vault", store=store) as driver:
        yield driver
        assert await driver.check() == []


@pytest.fixture
def mounted(vault):
    return indexing.Indexing(vault.vault.folder, vault.parts.reader)


@pytest.mark.parametrize("vault", [False, True], ids=["embedded", "with a store"], indirect=True)
async def test_the_indexer_runs_idly_gives_way_to_work_and_comes_back(vault, mounted, nursery):
    await vault.write(b"/a", b"text")
    await vault.settle()
    with vault.vault.folder.index.with_suffix(".lock").open("wb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # So that it cannot end by itself.
        nursery.start_soon(mounted.run)
        [first] = await until(lambda: indexers(vault))
        await until(lambda: is_idle(first))
        await until(lambda: not indexers(vault), keep_busy)
        [second] = await until(lambda: indexers(vault))
        mounted.stop()
        await until(lambda: second not in indexers(vault))
    await until(vault.vault.folder.index.exists)


async def test_no_indexer_starts_if_the_setting_is_manual(vault, mounted):
    vault.vault.folder.change_setting("indexing", "manual")
    await vault.write(b"/a", b"text")
    await vault.settle()
    with trio.move_on_after(2):
        await mounted.run()
    assert not vault.vault.folder.index.with_suffix(".lock").exists()


@pytest.mark.parametrize("part", ["counters.value", "Indexing._stop_when_busy"])
async def test_a_fault_around_the_indexer_is_logged_and_ends_nothing(
    vault, mounted, nursery, monkeypatch, caplog, part
):
    def fail(*_):
        raise RuntimeError("The disk failed")

    await vault.write(b"/a", b"text")
    await vault.settle()
    with monkeypatch.context() as patch:
        patch.setattr(f"bvfs.mount.indexing.{part}", fail)
        nursery.start_soon(mounted.run)
        await until(lambda: "Indexing failed" in caplog.text)


@pytest.mark.parametrize("mode", ["background", "manual"])
async def test_no_indexer_starts_unless_it_has_work(vault, monkeypatch, mode):
    async def starts():
        """How many a new mount starts in its first quiet turns."""
        started.clear()
        mounted = indexing.Indexing(vault.vault.folder, vault.parts.reader)
        for _ in range(3):
            await mounted._index_if_behind()
        return len(started)

    async def run_here(command):
        started.append(command)
        await trio.to_thread.run_sync(update, vault.vault.folder)

    started = []
    monkeypatch.setattr(indexing, "_run_idly", run_here)
    monkeypatch.setattr(indexing.Indexing, "_stop_when_busy", lambda _: trio.sleep_forever())
    vault.vault.folder.change_setting("indexing", mode)
    assert await starts() == 0
    await vault.mkdir(b"/d")
    await vault.mkdir(b"/node_modules")
    for path in b"/a", b"/d/b", b"/node_modules/c":
        await vault.write(path, path)
    await found(vault, "b", top=b"/d")
    assert [await starts(), await starts()] == [mode == "background", 0]
    await vault.write(b"/a", b"pear")
    await found(vault, "pear")
    assert await starts() == 0
    vault.parts.ledger.run(counters.note_erasure)
    await vault.commits.commit()
    assert [await starts(), await starts()] == [1, 0]
    vault.vault.folder.index.unlink()
    assert [await starts(), await starts()] == [mode == "background", 0]


async def test_stopping_the_indexer_ends_its_children(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    pipe = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    script = f"(echo started; exec sleep 100) >{tmp_path}/pipe & wait"
    with trio.fail_after(60):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(indexing._run_idly, ["sh", "-c", script])
            await trio.lowlevel.wait_readable(pipe)
            assert os.read(pipe, 99) == b"started\n"
            nursery.cancel_scope.cancel()
        await trio.lowlevel.wait_readable(pipe)
    assert os.read(pipe, 99) == b""
    os.close(pipe)
