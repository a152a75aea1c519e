import errno

import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.operations import Erase, Purge, Save
from bvfs.model.units import DAY
from bvfs.namespace.conflicts.intents import Intent, fingerprint
from bvfs.protocol import wire
from bvfs.upkeep import collector
from bvfs_server.services.accounts import devices, tenants
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.files import edits
from bvfs_server.services.sharing.access import Ref
from bvfs_server.services.upkeep.keeper import TenantKeeper, keeping
from tests.clocks import later
from tests.server.clients import Device, content_of, new_file, read
from tests.servers import http_client

OLD, NEW = b"the old secret", b"new"


def prune_old(device):
    made = device.save(b"a", OLD)
    device.upload(NEW)
    save = Save(made.time, made.node, 1, content_of(NEW), None)
    seq = device.apply(Intent(save, fingerprint(made.content)), Erase(1, ((made.node, 1),)))
    device.pull(seq)
    return seq


def collect(device, grace=0, dry_run=False):
    return device.call(wire.COLLECT, grace, dry_run).report


def is_stored(tenant, data):
    store = tenant.server.store_of(tenant.id)
    return any(data in store.read(found.key) for found in store.list())


def test_gc_frees_the_store_and_the_quota_after_the_grace_period(device, tenant):
    prune_old(device)
    assert collect(device, None)["waiting_bytes"] >= len(OLD)
    assert collect(device, dry_run=True)["freed_bytes"] >= len(OLD)
    assert is_stored(tenant, OLD)
    collect(device)
    assert not is_stored(tenant, OLD)
    assert tenants.usage(tenant.server.pool, tenant.id).used_bytes == len(NEW)
    assert read(tenant, b"/a") == NEW


@pytest.mark.parametrize("ending", ["it pulls", "it stays away"])
def test_pruned_content_waits_for_a_device_that_is_behind(device, tenant, http, ending):
    behind = Device(http)
    seq = prune_old(device)
    collect(device)
    assert is_stored(tenant, OLD)
    if ending == "it pulls":
        behind.pull(seq)
    else:
        with tenant.session() as session:
            sql = "UPDATE device SET seen = seen - ? WHERE id = ?"
            session.query(sql, devices.ABSENCE, behind.id)
    collect(device)
    assert not is_stored(tenant, OLD)


def test_gc_spares_what_is_on_its_way_to_a_push(device, tenant):
    prune_old(device)
    assert device.missing(OLD) == []
    device.upload(b"fresh")
    collect(device)
    device.apply(new_file(b"b", OLD), new_file(b"c", b"fresh"))
    assert (read(tenant, b"/b"), read(tenant, b"/c")) == (OLD, b"fresh")


@pytest.mark.parametrize("use", ["push", "negotiate"])
def test_kept(device, tenant, monkeypatch, use):
    """A chunk comes back into use at the last moment."""
    prune_old(device)
    real = TenantKeeper.commit_unused

    def late(keeper, step, names):
        device.apply(new_file(b"b", OLD)) if use == "push" else device.missing(OLD)
        real(keeper, step, names)

    monkeypatch.setattr(TenantKeeper, "commit_unused", late)
    with keeping(tenant.server, tenant.id) as keeper:
        collector.collect(keeper, 0)
    device.apply(new_file(b"c", OLD))
    assert read(tenant, b"/c") == OLD


def test_kept_a_chunk_that_was_needed_between_two_runs_waits_anew(device, tenant, monkeypatch):
    monkeypatch.setattr("bvfs_server.services.accounts.devices.unknown_hold", lambda _: 2**62)

    def collect_at(passed):
        with later(passed), keeping(tenant.server, tenant.id) as keeper:
            return collector.collect(keeper, DAY)

    prune_old(device)
    collect_at(0)
    again = new_file(b"b", OLD)
    save = Save(again.time, again.node, 1, content_of(NEW), None)
    erase = Erase(1, ((again.node, 1),))
    device.pull(device.apply(again, Intent(save, fingerprint(again.content)), erase))
    assert collect_at(2 * DAY).waiting_bytes >= len(OLD)
    assert device.missing(OLD) == []


def test_one_gc_runs_at_a_time(device, tenant):
    with keeping(tenant.server, tenant.id), pytest.raises(BvfsError) as refusal:
        collect(device)
    assert refusal.value.errno == errno.EBUSY


def test_only_owners_and_admins_erase(api, tenant):
    with http_client(api.url, tenant.add_user(Role.MEMBER)) as http:
        member = Device(http)
        node = member.save(b"a", OLD).node
        for erase in Erase(1, ((node, 1),)), Purge(1, (node,)):
            assert member.push(erase).outcomes[0].refusal.errno == errno.EACCES
        with pytest.raises(BvfsError, match="role admin"):
            collect(member)


def test_gc_spares_what_a_whole_file_upload_found_already_there(device, server, tenant):
    prune_old(device)
    with edits.IncomingFile(server, tenant.caller, Ref(path=b"again")) as intake:
        intake.add(OLD)
        taken = intake.finish()
    collect(device)
    intake.save(taken=taken)
    assert read(tenant, b"/again") == OLD
