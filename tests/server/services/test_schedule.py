import asyncio
import random
import time

import pytest

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import garbage
from bvfs.model.ids import ROOT
from bvfs.model.operations import Save, Unlink
from bvfs.model.units import DAY
from bvfs.namespace.conflicts.intents import Intent, fingerprint
from bvfs.namespace.history import trash
from bvfs.protocol import wire
from bvfs.stores.protocol import StoreRefused
from bvfs.upkeep import packer
from bvfs_server.errors import Busy
from bvfs_server.services import schedule
from bvfs_server.services.sync import storage
from bvfs_server.services.upkeep import lifecycle
from bvfs_server.services.upkeep.keeper import keeping
from bvfs_server.workers.running import WORKERS
from bvfs_server.workers.upkeep import expire
from tests.clocks import later
from tests.mounts import eventually
from tests.server.clients import content_of
from tests.servers import administer, new_tenant


def test_a_job_stays_due_until_it_has_finished(server, tenant):
    assert not schedule.is_due(server, tenant.id, "gc")
    with tenant.session() as session:
        session.query("UPDATE tenant SET created = created - ? WHERE id = ?", DAY, tenant.id)
    with keeping(server, tenant.id), pytest.raises(Busy):
        schedule.run(server, tenant.id, "gc")
    assert schedule.is_due(server, tenant.id, "gc")
    schedule.run(server, tenant.id, "gc")
    assert not schedule.is_due(server, tenant.id, "gc")


def test_the_packer_makes_packs_of_full_size_and_leaves_the_rest(device, tenant, monkeypatch):
    for name, size in ("_SMALL", 100), ("PACK", 2500), ("LARGEST_PACK", 4500):
        monkeypatch.setattr(packer, f"{name}_BYTES", size)
    for number in range(6):
        device.save(b"%d" % number, random.Random(number).randbytes(1000))
    for _ in range(2):
        schedule.run(tenant.server, tenant.id, "packer")
        with tenant.session() as session:
            assert [pack.chunks for pack in garbage.pack_uses(Rows(session))] == [1, 1, 4]


def test_each_lifecycle_rule_erases_only_its_own(device, server, tenant):
    edited, deleted = device.save(b"a", b"old"), device.save(b"b", b"deleted")
    device.upload(b"new")
    save = Save(time.time_ns(), edited.node, 1, content_of(b"new"), None)
    device.apply(Intent(save, fingerprint(edited.content)))
    device.apply(
        Intent(Unlink(time.time_ns(), deleted.node, ROOT, b"b"), fingerprint(deleted.content))
    )

    def left_after(days):
        with later(days * DAY), keeping(server, tenant.id) as keeper:
            lifecycle.expire_past(keeper, time.time_ns())
        with tenant.session() as session:
            rows = Rows(session)
            versions = [each.number for each in rows.versions(edited.node) if each.content]
            return versions, [item.path for item in trash.below(rows, b"/")]

    assert left_after(999) == ([1, 2], [b"b"])
    rules = "--versions", "1002d", "--trash", "1004d"
    shown = administer(server.settings, "lifecycle", "--tenant", tenant.name, *rules)
    assert (shown["trash_seconds"], shown["idle_seconds"]) == (1004 * 86400, None)
    assert left_after(1001) == ([1, 2], [b"b"])
    assert left_after(1003) == ([2], [b"b"])
    assert left_after(1005) == ([2], [])


def test_all_jobs_can_be_run_at_once(own_server, monkeypatch):
    with new_tenant(own_server) as tenant:
        (done,) = administer(own_server.settings, "worker", "--once")
        assert done == {"tenant": tenant.name, "workers": " ".join(schedule.JOBS)}
    assert "are for" in administer(own_server.settings, "worker", "relay", "--once", status=2)
    monkeypatch.setenv("BVFS_PERIODS", "gc")
    assert "cannot be read" in administer(own_server.settings, "worker", status=1)


def test_a_tenants_own_rule_expires_its_uploads(own_server):
    async def until_dropped():
        worker = asyncio.create_task(expire(own_server))
        await asyncio.to_thread(eventually, lambda: not uploads(hasty), "the expiry")
        worker.cancel()

    def uploads(tenant):
        with tenant.session() as session:
            return session.query("SELECT id FROM upload")

    with new_tenant(own_server) as one, new_tenant(own_server) as two:
        patient, hasty = sorted((one, two), key=lambda tenant: tenant.name)
        for tenant in one, two:
            storage.presign(own_server, tenant.caller, wire.Presign(bytes(16), 100))
        administer(own_server.settings, "lifecycle", "--tenant", hasty.name, "--uploads", "0")
        asyncio.run(until_dropped())
        assert uploads(patient)


def test_expiry_goes_on_with_a_key_that_may_not_list_uploads(own_server, monkeypatch):
    def refuse(*_):
        raise StoreRefused("s3://packs", "access is denied", "Check the key")

    async def end_of_a_pass(_seconds):
        raise InterruptedError

    monkeypatch.setattr(type(own_server.store), "abort_uploads", refuse)
    monkeypatch.setattr(asyncio, "sleep", end_of_a_pass)
    with pytest.raises(InterruptedError):
        asyncio.run(expire(own_server))


@pytest.mark.parametrize(
    ("worker", "work"),
    [
        ("expiry", "files.uploads.expire_uploads"),
        ("indexer", "search.indexing.follow"),
        ("gc", "schedule.is_due"),
    ],
)
def test_one_tenants_fault_holds_up_no_other(own_server, monkeypatch, worker, work):
    reached = set()

    def fail(_server, tenant, *_):
        reached.add(tenant)
        raise ZeroDivisionError

    async def run(wanted):
        task = asyncio.create_task(WORKERS[worker](own_server))
        while not (wanted <= reached or task.done()):
            await asyncio.sleep(0.01)
        task.cancel()

    monkeypatch.setattr(f"bvfs_server.services.{work}", fail)
    with new_tenant(own_server) as one, new_tenant(own_server) as two:
        asyncio.run(run({one.id, two.id}))
        assert {one.id, two.id} <= reached
