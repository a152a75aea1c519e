"""The daemon's memory does not grow with the work that it has done."""

import itertools
import random
from types import SimpleNamespace

import apsw
import pytest
import trio

from bvfs.catalog import transaction
from bvfs.content.manifest import Run, build, parse
from bvfs.model import heap
from bvfs.mount import memory
from bvfs.vault import cpu_load
from tests.held import growth_under_churn


@pytest.fixture(autouse=True)
def few_spare_rows(monkeypatch):
    monkeypatch.setattr(transaction, "_SPARE_ROWS", 10)


async def test_nothing_grows_with_churn_prune_and_gc(vault):
    async def tend():
        await vault.prune(keep=1)
        await vault.collect()

    assert await growth_under_churn(vault, tend) == {}


async def test_nothing_grows_with_churn_on_a_replica(pair):
    one, _ = pair
    assert await growth_under_churn(one, one.sync) == {}


async def test_a_fault_while_trimming_shows_in_status_and_ends_nothing(vault, monkeypatch):
    def trim():
        raise apsw.IOError("the disk is gone")

    with monkeypatch.context() as patch:
        patch.setattr(vault.rows, "trim", trim)
        await vault.commits._tick()
        assert "the disk is gone" in vault.vault.status()["last_error"]
    await vault.commits._tick()
    assert vault.vault.status()["last_error"] is None


@pytest.mark.parametrize(("cpu_seconds", "releases"), [(1, 4), (0, 1)], ids=["busy", "at rest"])
async def test_memory_is_given_back_regularly_under_load_and_once_at_rest(
    vault, monkeypatch, cpu_seconds, releases
):
    chance, manifests, trims = random.Random(0), vault.parts.reader.manifests, []
    runs = [Run(chance.randbytes(32), 0, 1) for _ in range(100)]
    root, pages = build(runs, vault.parts.packs.coding.digest)
    monkeypatch.setattr(manifests, "_load", pages.get)
    assert list(manifests.runs(parse(root), 0, 100)) == runs and manifests._pages
    looks, clock = itertools.count(), itertools.count(0, cpu_seconds)

    async def sleep(_seconds):
        if next(looks) == 4 * memory._RELEASE_LOOKS:
            watching.cancel()
        await trio.lowlevel.checkpoint()

    monkeypatch.setattr(cpu_load, "trio", SimpleNamespace(sleep=sleep))
    monkeypatch.setattr(cpu_load, "time", SimpleNamespace(process_time=clock.__next__))
    monkeypatch.setattr(heap, "_LIBC", SimpleNamespace(malloc_trim=trims.append))
    with trio.CancelScope() as watching:
        await memory.watch(vault.vault)
    assert len(trims) == releases and not manifests._pages
