import pytest

from bvfs.model.errors import BvfsError
from bvfs.search.words import parse_query
from bvfs_server.db import fulltext
from bvfs_server.db.connections import connect
from bvfs_server.db.search_index import Within
from bvfs_server.services.search import search
from tests.server.searching import catch_up, find, save
from tests.servers import new_tenant

MORE = """INSERT INTO search_words SELECT tenant_id, content, n, words
    FROM search_words, generate_series(1, 3000) n WHERE words @@ %s AND tenant_id = %s"""
MORE_NAMES = """INSERT INTO search_name SELECT tenant_id, int4send(n), words
    FROM search_name, generate_series(1, 3000) n WHERE words @@ %s AND tenant_id = %s"""


def nodes_of(plan):
    return [plan, *(node for inner in plan.get("Plans", ()) for node in nodes_of(inner))]


def rows_read(tenant, query):
    """Of texts and of names, by their GIN indexes."""
    with tenant.session() as session:
        queries = fulltext.seek(session, parse_query(query))
        explain = f"EXPLAIN (ANALYZE, FORMAT JSON) {fulltext.MATCHES}"
        [([plan],)] = session.query(explain, *Within([b""], None), queries, 10)
    assert plan["Plan"]["Actual Rows"] == 1
    read = {node.get("Index Name"): node["Actual Rows"] for node in nodes_of(plan["Plan"])}
    return [read.get("search_words_index"), read.get("search_name_index")]


def test_a_search_reads_only_the_tenants_rows_that_have_its_words(own_server):
    with new_tenant(own_server) as tenant, new_tenant(own_server) as other:
        for each in tenant, other:
            save(each, "hay", "hay")
            save(each, "needle", "needle")
            catch_up(each)
        with connect(own_server.settings.database_url) as owner:
            owner.execute("SET session_replication_role = replica")  # No foreign keys.
            for sql in MORE, MORE_NAMES:
                owner.execute(sql, ("hay", tenant.id))
                owner.execute(sql, ("needle", other.id))
            for upkeep in ("SELECT", "ANALYZE", "VACUUM"):  # Each changes the planner's costs.
                owner.execute(upkeep)
                assert rows_read(tenant, "needl*") == [1, 1], upkeep


def test_a_search_that_takes_too_long_is_ended(own_server, monkeypatch):
    with new_tenant(own_server) as tenant:
        save(tenant, "file", "needle")
        catch_up(tenant)
        with monkeypatch.context() as patch:
            patch.setattr(search, "STEP_SECONDS", 0.2)
            patch.setattr(fulltext, "matches", lambda one, *_: one.query("SELECT pg_sleep(20)"))
            with pytest.raises(BvfsError, match=r"took more than 0\.2 seconds"):
                find(tenant, "needle")
        assert find(tenant, "needle") == ["/file"]
        with tenant.session() as session:
            assert session.query("SHOW statement_timeout") == [("0",)]
