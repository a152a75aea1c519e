"""With real pgvector, and the real model from the hub."""

import asyncio
import shutil
from dataclasses import replace

import pytest
from huggingface_hub import hf_hub_download
from psycopg.conninfo import make_conninfo

from bvfs.folder.settings import DEFAULT_MODEL
from bvfs.model.errors import BvfsError
from bvfs_server.db.connections import connect
from bvfs_server.db.migrate import migrate
from bvfs_server.services.search import indexing, semantic
from bvfs_server.services.server import Server
from bvfs_server.workers.indexer import embed, index
from tests.meanings import CAR, LOAN, SOUP, note_passages
from tests.mounts import require
from tests.server.pages import signed_in
from tests.server.rest import ok
from tests.server.searching import (
    catch_up,
    find,
    hits,
    paths,
    require_no_hint_from_stale_files,
    save,
)
from tests.server.sharing import new_user, share
from tests.servers import administer, http_client, new_tenant, running_api

embedded = pytest.fixture(note_passages, name="embedded")


@pytest.fixture
def modelled(server):
    """A tenant on a server that has a model."""
    with server.pool.session(None) as session:
        require(session.one("SELECT has_embeddings()")[0], "pgvector, which scripts/services has")
    with Server(replace(server.settings, model=DEFAULT_MODEL)) as own, new_tenant(own) as tenant:
        yield tenant


def vectors_of(tenant):
    with tenant.session() as session:
        return session.one("SELECT count(embedding) FROM search_vector")[0]


def test_a_lagging_index_gives_no_hint(modelled, monkeypatch):
    monkeypatch.setattr("bvfs_server.services.search.search._FUSED_HITS", 3)
    require_no_hint_from_stale_files(modelled, semantic=True)


def test_meaning_and_words_count_within_what_the_caller_may_see(modelled, tmp_path):
    save(modelled, "garage", f"{LOAN}\n\n" * 20 + CAR)
    save(modelled, "shared/dinner", SOUP)
    save(modelled, "xq17.bin", "\0" * 10)
    catch_up(modelled)
    with (
        running_api(modelled.server.settings, tmp_path) as api,
        http_client(api.url, modelled.token) as http,
        new_user(api, modelled) as guest,
        new_tenant(modelled.server) as other,
    ):
        assert paths(http, "automobile repair") == []
        [hit] = hits(http, "automobile repair", semantic=True)
        assert hit["node"]["path"] == "/garage" and hit["snippet"].startswith("The mechanic")
        assert "/xq17.bin" in paths(http, "xq17", semantic=True)
        assert paths(http, "automobile repair", semantic=True, path="shared") == []
        assert paths(http, "automobile repair", semantic=True, tag="absent") == []
        assert paths(http, "", semantic=True) == find(other, "sedan", semantic=True) == []
        with signed_in(api.url, modelled.token) as form:
            assert "semantic=true" in form.get("/search/?q=automobile+repair").text
            assert "The mechanic" in form.get("/search/?q=automobile+repair&semantic=true").text

        share(http, "shared", user=guest.email)
        seen = hits(guest.http, "cooking recipe", semantic=True)
        assert [hit["node"]["path"] for hit in seen] == ["/shared/dinner"]
        save(modelled, "outside", "cooking recipe")
        catch_up(modelled)
        assert paths(http, "cooking recipe", semantic=True)[:2] == ["/outside", "/shared/dinner"]
        assert hits(guest.http, "cooking recipe", semantic=True, limit=1) == seen


def test_a_passage_is_embedded_once_for_each_model(modelled, embedded, tmp_path, monkeypatch):
    monkeypatch.setattr(semantic, "PASSAGES_A_TURN", 1)
    save(modelled, "a", f"{CAR}\n\n{SOUP}\n\n{CAR}")
    save(modelled, "b", SOUP)
    catch_up(modelled)
    save(modelled, "a", f"{LOAN}\n\n{CAR}\n\n{SOUP}")
    indexing.follow(modelled.server, modelled.id)
    semantic.embed_some(modelled.server, modelled.id)  # The old text is gone, the new one unread.
    catch_up(modelled)
    assert sorted(embedded) == sorted(text.strip() for text in (CAR, SOUP, LOAN))

    for name in ("onnx/model_quantized.onnx", "tokenizer.json"):
        local = name.rpartition("/")[2].replace("_quantized", "")
        shutil.copy(hf_hub_download(DEFAULT_MODEL, name), tmp_path / local)
    with Server(replace(modelled.server.settings, model=str(tmp_path))) as server:
        changed = replace(modelled, server=server)
        assert find(changed, "borrowing money", semantic=True) == []
        catch_up(changed)
        assert find(changed, "borrowing money", semantic=True) == ["/a"]
    assert (len(embedded), vectors_of(modelled)) == (6, 3)


def test_vectors_leave_with_their_text(modelled, monkeypatch):
    save(modelled, "a", f"{LOAN}\n\n{CAR}\n\n{SOUP}")
    catch_up(modelled)
    save(modelled, "a", f"{CAR}\n\n{SOUP}")
    catch_up(modelled)
    assert vectors_of(modelled) == 2
    administer(modelled.server.settings, "rebuild", "indexer", "--tenant", modelled.name)
    assert vectors_of(modelled) == 0
    catch_up(modelled)
    assert find(modelled, "automobile repair", semantic=True) == ["/a"]

    monkeypatch.setattr(indexing, "VECTOR_GRACE", 0)  # With no embedder, the indexer sees to it.
    save(modelled, "a", "")
    for _ in range(2):
        indexing.follow(modelled.server, modelled.id)
    assert vectors_of(modelled) == 0


def test_the_workers_embed_what_is_saved(modelled, monkeypatch):
    monkeypatch.setattr("bvfs_server.services.accounts.tenants.every", lambda _: [modelled])

    async def work():
        workers = [asyncio.create_task(each(modelled.server)) for each in (index, embed)]
        save(modelled, "a", CAR)
        async with asyncio.timeout(120):
            while not vectors_of(modelled):
                await asyncio.sleep(0.1)
        for worker in workers:
            worker.cancel()

    asyncio.run(work())
    assert find(modelled, "automobile repair", semantic=True) == ["/a"]


def test_without_pgvector_all_else_works_and_it_can_come_later(modelled, postgres):
    """Only a superuser may create the extension."""
    with connect(postgres.url) as owner:
        owner.execute("CREATE ROLE lesser LOGIN PASSWORD 'lesser' CREATEROLE")
        owner.execute("CREATE DATABASE lesser OWNER lesser")
    migrate(url := make_conninfo(postgres.url, user="lesser", password="lesser", dbname="lesser"))
    with (
        Server(replace(modelled.server.settings, database_url=url)) as server,
        new_tenant(server) as tenant,
    ):
        save(tenant, "a", CAR)
        for attempt in (catch_up, lambda tenant: find(tenant, "sedan", semantic=True)):
            with pytest.raises(BvfsError, match=r"needs pgvector.*CREATE EXTENSION vector"):
                attempt(tenant)
        assert find(tenant, "sedan") == ["/a"]
        with connect(make_conninfo(postgres.url, dbname="lesser")) as owner:
            owner.execute("CREATE EXTENSION vector")
        migrate(url)
        catch_up(tenant)
        assert find(tenant, "automobile repair", semantic=True) == ["/a"]


def test_a_model_that_is_unset_or_broken_is_named(modelled, http, tmp_path):
    answer = http.get("/v1/search", params={"q": "a", "semantic": True})
    assert answer.status_code == 400 and "BVFS_MODEL" in answer.json()["next_step"]
    assert ok(http.get("/v1/search", params={"q": "a"})) == []
    with (
        Server(replace(modelled.server.settings, model=str(tmp_path))) as server,
        pytest.raises(BvfsError, match=r"has no onnx/model\.onnx.*BVFS_MODEL"),
    ):
        find(replace(modelled, server=server), "a", semantic=True)
