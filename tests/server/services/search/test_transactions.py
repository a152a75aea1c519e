from contextlib import contextmanager

from bvfs_server.db.pool import Pool
from bvfs_server.services.server import TenantStore
from tests.server.searching import catch_up, find, save


def test_indexing_holds_no_transaction_while_it_reads_the_store(tenant, monkeypatch):
    save(tenant, "note", "a needle")
    session, read, under_way, at_reads = Pool.session, TenantStore.read, [], []

    @contextmanager
    def noted(*args, **options):
        with session(*args, **options) as opened:
            under_way.append(opened)
            yield opened
            under_way.remove(opened)

    def counted(*args):
        at_reads.append(len(under_way))
        return read(*args)

    monkeypatch.setattr(Pool, "session", noted)
    monkeypatch.setattr(TenantStore, "read", counted)
    catch_up(tenant)
    assert set(at_reads) == {0} and find(tenant, "needle") == ["/note"]
