import errno
import time
from functools import partial

import pytest
import trio

from bvfs.catalog.tables import chunks, counters
from bvfs.model.errors import BvfsError
from bvfs.model.records import PackState
from bvfs.model.units import DAY
from bvfs.upkeep import scrubber
from bvfs.vault import health
from bvfs.vault.maintenance import upkeep_runner
from bvfs.vault.maintenance.backup import Backup
from bvfs.vault.read.pins import Pins
from bvfs.vault.upload.pack_uploader import PackUploader
from bvfs.vault.write.commit_loop import CommitLoop
from tests.vaults import driving


async def until(condition):
    with trio.fail_after(30):
        while not condition():
            await trio.sleep(0.01)


def on_schedule(vault, nursery):
    vault.parts.ledger.run(counters.put, counters.TENDED, time.time_ns() - 2 * DAY)
    nursery.start_soon(
        upkeep_runner.keep_schedule,
        vault.parts,
        partial(upkeep_runner.tend_if_due, vault.parts, vault.remote.upkeep),
    )


def after_a_bad_read(vault, nursery):
    (pack,) = chunks.packs_in_state(vault.rows, PackState.COMMITTED)
    vault.remote.upkeep.suspect(chunks.in_pack(vault.rows, pack))


@pytest.mark.parametrize(
    ("start", "module", "step"),
    [
        (on_schedule, upkeep_runner, "_prune"),
        (on_schedule, scrubber, "scrub"),
        (after_a_bad_read, scrubber, "scrub"),
    ],
)
async def test_failed_upkeep_shows_until_its_cause_is_gone_and_is_then_done(
    vault, monkeypatch, start, module, step
):
    real, causes, done = getattr(module, step), [BvfsError(errno.EIO, "It is away")], []

    def failing(*arguments):
        for cause in causes:
            raise cause
        done.append(real(*arguments))

    monkeypatch.setattr(module, step, failing)
    monkeypatch.setattr(scrubber, "PERIOD", 0)
    monkeypatch.setattr(upkeep_runner, "_FIRST_LOOK_SECONDS", 0)
    monkeypatch.setattr(health, "SHORTEST_PAUSE_SECONDS", 0.01)
    await vault.write(b"/file", b"bytes")
    await vault.commits.sync()
    async with trio.open_nursery() as nursery:
        start(vault, nursery)
        await until(lambda: vault.vault.status()["last_error"] == "It is away.")
        causes.clear()
        await until(lambda: vault.vault.status()["last_error"] is None)
        assert done
        nursery.cancel_scope.cancel()


@pytest.mark.parametrize("part", [CommitLoop, PackUploader, Backup, Pins])
async def test_an_error_in_a_loop_shows_in_status_and_the_loop_starts_again(
    tmp_path, monkeypatch, part
):
    real, causes = part.run, [ZeroDivisionError(), OSError(errno.EMFILE, "Too many open files")]

    async def run(self):
        if causes:
            raise causes.pop()
        await real(self)

    monkeypatch.setattr(part, "run", run)
    monkeypatch.setattr(health, "RESTART_SECONDS", 0.05)
    monkeypatch.setattr(health, "_RECOVERED_SECONDS", 0.2)
    (tmp_path / "store").mkdir()
    async with driving(tmp_path / "v", store=f"file://{tmp_path}/store") as vault:
        await until(lambda: "ZeroDivisionError" in str(vault.vault.status()["last_error"]))
        await until(lambda: vault.vault.status()["last_error"] is None)
        await vault.write(b"/file", b"bytes")
        await until(lambda: vault.commits.durable_seq == 3)
        assert await vault.check() == []
