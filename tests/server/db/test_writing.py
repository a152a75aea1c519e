import time
from concurrent.futures import ThreadPoolExecutor
from stat import S_IFDIR

import pytest

from bvfs.catalog.rows import Rows
from bvfs.model.ids import ROOT, new_id
from bvfs.model.operations import Fork, Make, Merged, Rename, SetXattr, TakeSnapshot, Unlink
from bvfs.namespace import paths
from bvfs.namespace.rules import tree_rules
from bvfs_server.db.writing import head_of, writing
from bvfs_server.errors import OverQuota
from bvfs_server.services.accounts import tenants
from tests.catalogs import TESTER


def folder(name, parent=ROOT):
    return Make(time.time_ns(), new_id(), parent, name, S_IFDIR | 0o755, 0, 0)


def apply(tenant, *operations):
    with writing(tenant.server.pool, tenant.id) as tx:
        for operation in operations:
            tree_rules.apply(tx, operation, TESTER)


def state(tenant):
    with tenant.session() as session:
        outbox = session.query("SELECT first_seq, last_seq FROM outbox ORDER BY 1")
        return head_of(session), Rows(session).listing(ROOT), outbox


def test_the_rules_run_unchanged(tenant):
    a, b, now = folder(b"a"), folder(b"b"), time.time_ns()
    apply(tenant, a, b, SetXattr(now, a.node, b"user.x", b"1"), TakeSnapshot(now, "before"))
    apply(tenant, Fork(now, b.node, a.node, "b"), Merged(now, b.node, 5, False))
    apply(tenant, Rename(now, a.node, ROOT, b"a", b.node, b"\xff"))
    apply(tenant, Unlink(now, a.node, b.node, b"\xff"))
    with tenant.session() as session:
        rows = Rows(session)
        assert [name for name, _ in rows.listing(ROOT, seq=5)] == [b"a", b"b"]
        assert [name for name, _ in rows.listing(ROOT)] == [b"b"]
        assert rows.xattrs(paths.find(rows, b"/b/\xff", 8), 8) == {b"user.x": b"1"}


def test_atomic(tenant):
    tenants.set_quota(tenant.server.pool, tenant.id, 10)
    before = state(tenant)
    with pytest.raises(OverQuota), writing(tenant.server.pool, tenant.id) as tx:
        tree_rules.apply(tx, folder(b"a"), TESTER)
        tx.flush()
        tx.charge(10)
        tx.charge(1)
    assert state(tenant) == before


def test_ordered(tenant):
    with ThreadPoolExecutor(6) as threads:
        list(threads.map(lambda n: apply(tenant, folder(b"%d" % n), folder(b"x%d" % n)), range(30)))
    head, listing, outbox = state(tenant)
    assert (head.seq, len(listing)) == (61, 60)
    assert outbox == [(1, 1)] + [(seq, seq + 1) for seq in range(2, 62, 2)]


def test_preloaded_rows_need_no_query(tenant, monkeypatch):
    old, new = folder(b"old"), folder(b"new")
    apply(tenant, old)
    with writing(tenant.server.pool, tenant.id) as tx:
        tx.preload([ROOT, old.node, new.node], [(ROOT, b"old"), (ROOT, b"new")])
        with monkeypatch.context() as patch:
            patch.setattr(tx.session, "execute", None)
            assert tx.entry(ROOT, b"old").node == tx.node(old.node).id
            assert tx.find_node(new.node) is None
            tree_rules.apply(tx, new, TESTER)
            assert tx.find_node(new.node).is_folder
