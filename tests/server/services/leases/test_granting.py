import errno
from concurrent.futures import wait

import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT, new_id
from bvfs.model.operations import Rename
from bvfs.namespace.conflicts.intents import Intent
from bvfs.protocol import leases
from bvfs_server.db.writing import writing
from bvfs_server.services.files import edits
from bvfs_server.services.leases import granting
from tests.server.clients import new_folder
from tests.server.leasing import Lessee, count_together, lapse
from tests.server.rest import ok
from tests.server.sharing import new_user, revoke, share
from tests.server.spaces import let_in, new_space, put_out, url_of
from tests.servers import http_client, running_api


def test_a_lease_passes_with_the_seq_of_all_that_was_pushed_under_it(three, later):
    ann, bob, _ = three
    held = ann.take(b"/lock")
    waiting = later(bob.ask, new_id(), b"/lock", wait=20)
    assert ann.keep(held, wait=20).wanted == (held,)
    ann.save(b"count", b"1")
    assert not waiting.done()
    ann.release(held)
    taken = waiting.result()
    assert (taken.is_granted, taken.seq) == (True, bob.pull(0).head)


def queue(device, path, **options):
    """The token with which it has joined the queue."""
    token = new_id()
    assert not device.ask(token, path, **options).is_granted
    return token


def test_waiters_are_served_in_order_and_readers_together(three, http):
    ann, bob, cy = three
    dee = Lessee(http, "dee")
    reading = ann.take(b"/lock", shared=True)
    writer = queue(bob, b"/lock")
    late = {each: queue(each, b"/lock", shared=True) for each in (cy, dee)}
    ann.release(reading)
    assert cy.ask(late[cy], b"/lock", shared=True).holder == ("bob", "owner@example.org")
    again = queue(ann, b"/lock")
    assert bob.ask(writer, b"/lock").is_wanted
    bob.release(writer)
    assert not ann.ask(again, b"/lock").is_granted
    assert all(each.ask(late[each], b"/lock", shared=True).is_granted for each in (dee, cy))


def test_other_paths_tenants_and_own_leases_do_not_clash(three, stranger):
    ann, bob, _ = three
    long = b"/" + b"/".join(new_id().hex().encode() for _ in range(120))
    held = ann.take(long, shared=True), ann.take(long)
    bob.take(long + b"/below")
    Lessee(stranger.http).take(long)
    assert ann.ask(held[1], long).is_granted  # As after a lost reply.
    assert ann.keep(*held)[:2] == ((), ())


def test_who_gives_up_or_falls_silent_holds_up_nobody(three, tenant):
    ann, bob, cy = three
    held, first, second = ann.take(b"/lock"), queue(bob, b"/lock"), queue(cy, b"/lock")
    ann.release(held)
    third = queue(ann, b"/lock")
    bob.release(first)
    assert not ann.ask(third, b"/lock").is_granted
    lapse(tenant, second)
    assert ann.ask(third, b"/lock").is_granted


def test_a_try_waits_for_an_idle_holder_but_not_for_a_busy_one(three, later):
    ann, bob, _ = three
    held = ann.take(b"/lock")
    trying = later(bob.ask, token := new_id(), b"/lock", wait=30, is_try=True)
    assert ann.keep(held, wait=20).wanted == (held,)
    ann.keep(held, busy=(held,))
    taken = trying.result(20)
    assert (taken.is_granted, taken.is_busy, taken.holder.device) == (False, True, "ann")
    ann.keep(held, heard=(held,))
    assert not bob.ask(token, b"/lock", is_try=True).is_busy


def test_a_lapsed_lease_passes_only_when_it_is_needed(three, tenant, later):
    ann, bob, _ = three
    lapse(tenant, held := ann.take(b"/lock"))
    assert ann.keep(held).lost == ()
    token = queue(bob, b"/lock")
    waiting = later(bob.ask, token, b"/lock", wait=20)
    lapse(tenant, held)
    assert waiting.result().is_granted
    assert ann.keep(held, wait=20).lost == (held,)


def test_a_revoked_device_loses_its_leases_at_once(three, http):
    ann, bob, _ = three
    held, token = ann.take(b"/lock"), queue(bob, b"/lock")
    ok(http.delete(f"/v1/devices/{ann.id.hex()}"))
    assert bob.ask(token, b"/lock").is_granted
    with pytest.raises(BvfsError, match="revoked"):
        ann.keep(held)


def test_a_member_who_is_removed_loses_their_leases_at_once(api, tenant):
    space = new_space(tenant)
    with new_user(api, tenant) as user:
        let_in(space, user.email)
    url = url_of(api, space)
    with http_client(url, user.token) as theirs, http_client(url, tenant.token) as own:
        ann, bob = Lessee(theirs, "ann"), Lessee(own, "bob")
        ann.take(b"/lock")
        kept, token = bob.take(b"/other"), queue(bob, b"/lock")
        put_out(space, user.email)
        assert bob.ask(token, b"/lock").is_granted and bob.keep(kept).lost == ()


def test_a_token_that_is_revoked_while_it_waits_gets_no_lease(three, tenant, later):
    ann, bob, _ = three
    held = ann.take(b"/lock")
    waiting = later(bob.ask, new_id(), b"/lock", wait=20)
    assert ann.keep(held, wait=20).wanted == (held,)
    tenant.server.pool.query(tenant.id, "UPDATE token SET revoked = 1")
    lapse(tenant, held)
    with pytest.raises(BvfsError) as refusal:
        waiting.result()
    assert refusal.value.errno == errno.EKEYREJECTED


def test_the_leases_of_a_device_that_never_returns_are_forgotten(three, tenant):
    old, recent = three[0].take(b"/old"), three[0].take(b"/recent")
    lapse(tenant, old, days=31)
    lapse(tenant, recent, days=29)
    granting.expire(tenant.server, tenant.id)
    assert three[0].keep(old, recent).lost == (old,)


def test_only_a_grant_waits_for_the_lock_on_the_tree(three, tenant, later):
    ann, bob, cy = three
    held = ann.take(b"/lock")
    with writing(tenant.server.pool, tenant.id) as tx:
        bob.release(queue(bob, b"/lock"))
        assert ann.keep(held).wanted == (held,)
        ann.release(held)
        granted = later(cy.ask, new_id(), b"/lock")
        edits.apply(tx, tenant.caller, [new_folder(b"under the lock")])
        assert not wait([granted], 0.3).done
    assert granted.result().seq == cy.pull(0).head


def test_leases_follow_their_folder(three, rest):
    ann, bob, cy = three
    ann.apply(one := new_folder(b"one"), other := new_folder(b"other"))
    held, beside, early = ann.take(b"/one/db"), ann.take(b"/one.txt"), cy.take(b"/two/db")
    bob.apply(Intent(Rename(1, one.node, ROOT, b"one", ROOT, b"two"), only_name=True))
    assert (ann.keep(held, beside).lost, cy.keep(early).lost) == ((), (early,))
    queue(bob, b"/two/db"), queue(bob, b"/one.txt"), bob.take(b"/one/db")
    swapped = cy.take(b"/other/db")
    bob.apply(Rename(1, one.node, ROOT, b"two", ROOT, b"other", other.node, exchange=True))
    holders = [bob.ask(new_id(), path).holder.device for path in (b"/other/db", b"/two/db")]
    assert (holders, cy.keep(swapped).lost) == (["ann", "cy"], ())


def test_a_guest_leases_only_in_shares_and_learns_nothing_else(three, guest, http):
    ann = three[0]
    ann.apply(*map(new_folder, (b"edit", b"view", b"private")))
    share(http, "edit", user=guest.email, permission="edit")
    viewed = share(http, "view", user=guest.email, permission="view")
    visitor = Lessee(guest.http, "visitor")
    private, busy = ann.take(b"/private/lock"), ann.take(b"/edit/busy")
    for path in b"/private/lock", b"/private/free", b"/absent/lock", b"/":
        with pytest.raises(BvfsError, match=r"^No share lets \S+ view this"):
            visitor.take(path, shared=True)
    assert ann.keep(private).wanted == ()
    with pytest.raises(BvfsError, match=r"^No share lets \S+ edit this"):
        visitor.take(b"/view/lock")
    assert visitor.ask(new_id(), b"/edit/busy").holder == ("", "")
    assert ann.keep(busy).wanted == (busy,)

    seq = visitor.ask(own := new_id(), b"/edit/lock").seq
    ann.apply(new_folder(b"elsewhere"))
    assert visitor.ask(own, b"/edit/lock").seq == seq == visitor.pull(0).head
    ok(http.put("/v1/content/edit/news", content=b"news"))
    assert seq < visitor.ask(own, b"/edit/lock").seq == visitor.pull(0).head

    reading = visitor.take(b"/view/lock", shared=True)
    revoke(http, viewed)
    assert visitor.keep(own, reading).lost == (reading,)
    ann.take(b"/view/lock")


@pytest.mark.parametrize(
    "wrong",
    [
        *({"path": path} for path in (b"", b"a", b"/a/", b"/a//b", b"/a/../b", b"/./a", b"/a\0")),
        *({"path": b"/" + b"a" * 4096}, {"token": b"short"}, {"wait": 31}, {"wait": float("nan")}),
        *({"epoch": 7}, {"key": b"a copy's"}, {"receipt": b"of a lost commit"}),
    ],
    ids=lambda wrong: str(wrong)[:30],
)
def test_a_wrong_call_is_refused_and_takes_nothing(device, tenant, wrong):
    asked = leases.Take(device.id, device.welcome.epoch, b"", new_id(), b"/a", True)
    with pytest.raises(BvfsError) as refusal:
        device.call(leases.TAKE, *asked._replace(**wrong))
    assert refusal.value.errno in (errno.EINVAL, errno.E2BIG, errno.ESTALE)
    assert tenant.server.pool.query(tenant.id, "SELECT * FROM lease") == []


def test_a_device_has_only_so_many(device, tenant, monkeypatch):
    monkeypatch.setattr(granting, "LEASES", 2)

    def take(path):
        asked = leases.Take(device.id, device.welcome.epoch, b"", token := new_id(), path, True)
        granting.take(tenant.server, tenant.caller, asked)
        return token

    first, _ = take(b"/1"), take(b"/2")
    with pytest.raises(BvfsError, match="device's leases is over the limit of 2"):
        take(b"/3")
    lapse(tenant, first)
    take(b"/3")


def test_devices_on_two_processes_count_together_and_leases_outlast_one(
    server, tenant, api, tmp_path
):
    with (
        running_api(server.settings, tmp_path) as second,
        http_client(api.url, tenant.token) as here,
        http_client(second.url, tenant.token) as there,
    ):
        count_together(Lessee(here), Lessee(here), ann := Lessee(there), Lessee(there))
        held = ann.take(b"/lock")
        second.kill()
        queue(Lessee(here), b"/lock")
        second.start()
        assert ann.keep(held)[:2] == ((), (held,))
