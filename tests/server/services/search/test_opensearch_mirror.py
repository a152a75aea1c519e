"""With a real OpenSearch, which is started once for these tests."""

import asyncio
import os
import random
import signal
import subprocess
from contextlib import contextmanager
from dataclasses import replace
from uuid import uuid4

import httpx
import pytest
from prometheus_client import REGISTRY

from bvfs_server.db import documents, opensearch
from bvfs_server.dev.engines import OpenSearch
from bvfs_server.dev.processes import free_port
from bvfs_server.errors import Misuse, Unavailable
from bvfs_server.services.search import indexing, opensearch_mirror
from bvfs_server.services.server import Server
from bvfs_server.workers.indexer import index, mirror
from tests.documents import HYPHENATED, found
from tests.server.pages import signed_in
from tests.server.rest import Rest, ok
from tests.server.searching import (
    catch_up,
    find,
    hits,
    paths,
    require_hyphens_and_folders_to_be_found,
    require_no_hint_from_stale_files,
    save,
)
from tests.server.sharing import new_user, revoke, share
from tests.servers import administer, http_client, new_tenant, running_api, running_engine

SEED = int(os.environ.get("BVFS_TEST_SEED", "1"))
WORDS = "Café cafe\u0301s straße strand read_file 東京都 京都 天気 it's 2024-03-31 AND ½ привет"
SYNTAX = ["", "", "", "*", "*", '"', "(", "-", ":", "\\", "~2", "^", "{", "/", "\0", "'", "?"]


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    with running_engine(OpenSearch, tmp_path_factory.mktemp("opensearch")) as running:
        yield running


@pytest.fixture
def mirrored(engine, server, monkeypatch):
    """A tenant on a server that has an index of its own in OpenSearch."""
    monkeypatch.setattr(opensearch, "QUERY_SECONDS", 60)  # The machine may be busy.
    url = f"{engine.url}/{uuid4().hex}"
    with Server(replace(server.settings, opensearch_url=url)) as own, new_tenant(own) as tenant:
        yield tenant


@contextmanager
def answered_by(engine):
    def counts():
        names = ("opensearch", "postgres")
        return {n: REGISTRY.get_sample_value("bvfs_searches_total", {"engine": n}) for n in names}

    before = counts()
    yield
    assert [name for name, count in counts().items() if count != before[name]] == [engine]


def ask(tenant, method, suffix):
    url = tenant.server.settings.opensearch_url + suffix
    return httpx.request(method, url, timeout=60, trust_env=False).raise_for_status().json()


def documents_with(tenant, query):
    return ask(tenant, "GET", f"/_count?q={query}")["count"]


async def test_both_engines_find_what_a_vault_finds(mirrored, server, vault, monkeypatch):
    print(f"BVFS_TEST_SEED={SEED}")
    chance, words = random.Random(SEED), [*WORDS.split(), "x" * 300]
    monkeypatch.setattr(opensearch_mirror, "BATCH", 7)
    many = " ".join(f"many{number}" for number in range(3000))
    texts = [" \n".join(chance.choices(words, k=chance.randrange(6))) for _ in range(20)]
    for number, text in enumerate([*texts, texts[0], many, "last many9999"]):
        name = f"{chance.choice(words)[:20]} {number}"
        save(mirrored, name, text)
        await vault.write(f"/{name}".encode(), text.encode())
    catch_up(mirrored)
    queries = ["many*", '"many2998 many2999" many0', "京", "st*"]
    for _ in range(60):
        parts = (chance.choice(words) for _ in range(chance.choice((1, 1, 2))))
        query = " ".join(word[: chance.choice((3, 300))] + chance.choice(SYNTAX) for word in parts)
        queries.append(chance.choice(("{}", "{}", '"{}"', '"{}"*')).format(query))
    plain, with_hits = replace(mirrored, server=server), 0
    for query in [*queries, '"last many"*']:
        expected = sorted(path.decode() for path in await found(vault, query))
        assert sorted(find(mirrored, query)) == sorted(find(plain, query)) == expected, query
        with_hits += bool(expected)
    assert with_hits > 10
    with answered_by("opensearch"):
        assert len(find(mirrored, "many*")) == 2


@pytest.mark.parametrize("lagging", [lambda *_: None, indexing.follow], ids=["both", "the copy"])
def test_a_lagging_index_gives_no_hint(mirrored, monkeypatch, lagging):
    monkeypatch.setattr(opensearch_mirror, "MOST_LAG", 2**63)
    with answered_by("opensearch"):
        require_no_hint_from_stale_files(mirrored, lambda: lagging(mirrored.server, mirrored.id))


def test_a_guest_learns_nothing_outside_the_share(mirrored, tmp_path):
    with (
        running_api(mirrored.server.settings, tmp_path) as own,
        http_client(own.url, mirrored.token) as http,
        new_user(own, mirrored) as guest,
        new_tenant(mirrored.server) as other,
    ):

        def from_opensearch(client, query, **more):
            """A slow answer makes the API fall back for a while."""

            def count():
                lines = http.get("/metrics").text.splitlines()
                return [line for line in lines if 'searches_total{engine="opensearch"}' in line]

            before = count()
            while True:
                answer = hits(client, query, **more)
                if count() != before:
                    return [(hit["node"]["path"], hit["score"], hit["snippet"]) for hit in answer]

        rest = Rest(http)
        for path in ("shared/in", "shared/leaving", "single"):
            rest.put(path, b"a needle in " + path.encode())
        folder = share(http, "shared", user=guest.email)
        share(http, "single", user=guest.email)
        ok(rest.ask("PATCH", "labels", "shared/in", json={"add_tags": ["draft"]}))
        catch_up(mirrored)
        seen = from_opensearch(guest.http, "needle")
        assert sorted(path for path, *_ in seen) == ["/shared/in", "/shared/leaving", "/single"]

        for tenant in mirrored, other:
            for path in ("shared-not/needle", "single2", "outside"):
                save(tenant, path, f"needle needle {path}")
        save(other, "shared/theirs", "needle")
        for tenant in mirrored, other:
            catch_up(tenant)
        assert from_opensearch(guest.http, "needle") == seen
        assert from_opensearch(guest.http, "needle", limit=1) == seen[:1]
        everything = from_opensearch(http, "needle")
        assert (len(everything), everything[0][0]) == (6, "/shared-not/needle")
        [(path, _, snippet)] = from_opensearch(http, "needle", tag="draft", limit=1)
        assert (path, snippet) == ("/shared/in", "a needle in shared/in")
        assert len(from_opensearch(http, "needle", path="shared")) == 2
        with signed_in(own.url, guest.token) as form:
            page = form.get("/search/", params={"q": "needle"}).text
        assert "a <mark>needle</mark> in single" in page and "outside" not in page

        ok(rest.ask("POST", "move", "shared/leaving", json={"path": "left"}))
        assert sorted(paths(guest.http, "needle")) == ["/shared/in", "/single"]
        revoke(http, folder)
        assert paths(guest.http, "needle") == ["/single"]
        assert set(ok(http.get("/readyz"))) == {"status", "opensearch"}


def test_a_move_sends_no_text_and_erased_text_leaves(mirrored, api, monkeypatch):
    with http_client(api.url, mirrored.token) as http, answered_by("opensearch"):
        rest = Rest(http)
        rest.put("a/file", b"first")
        catch_up(mirrored)
        rest.put("a/file", b"second")
        catch_up(mirrored)
        assert [documents_with(mirrored, f"text:{word}") for word in ("first", "second")] == [0, 1]
        monkeypatch.delattr(documents, "of_content")
        ok(rest.ask("POST", "move", "a", json={"path": "b"}))
        catch_up(mirrored)
        assert find(mirrored, "second") == ["/b/file"]
        ok(rest.ask("DELETE", "", "b"))
        ok(rest.ask("DELETE", "trash", ""))
        catch_up(mirrored)
        assert documents_with(mirrored, "*") == 1  # The marker.


def test_while_it_is_silent_postgres_answers_and_then_it_catches_up(mirrored, engine, monkeypatch):
    save(mirrored, "file", "first")
    catch_up(mirrored)
    engine.child.process.send_signal(signal.SIGSTOP)
    try:
        with monkeypatch.context() as patch, answered_by("postgres"):
            patch.setattr(opensearch, "QUERY_SECONDS", 0.2)
            patch.setattr(opensearch, "_WRITE_SECONDS", 0.2)
            patch.setattr(opensearch, "_REST_SECONDS", 0)
            assert find(mirrored, "first") == ["/file"]
            save(mirrored, "file", "second")
            with pytest.raises(Unavailable, match="OpenSearch"):
                catch_up(mirrored)
            assert find(mirrored, "second") == ["/file"]
    finally:
        engine.child.process.send_signal(signal.SIGCONT)
    monkeypatch.setattr(opensearch_mirror, "MOST_LAG", 0)
    with answered_by("postgres"):
        assert find(mirrored, "second") == ["/file"]
    catch_up(mirrored)
    with answered_by("opensearch"):
        assert (find(mirrored, "first"), find(mirrored, "second")) == ([], ["/file"])


def test_a_write_that_comes_late_undoes_nothing(mirrored, monkeypatch):
    cluster, writes = mirrored.server.opensearch, []
    write = cluster.write
    monkeypatch.setattr(cluster, "write", lambda *given: (writes.append(given), write(*given)))
    for text in ("first", "second"):
        save(mirrored, "file", text)
        catch_up(mirrored)
    with pytest.raises(Unavailable, match="version_conflict"):
        write(*writes[1])
    cluster.begin(writes[0][0]._replace(generation="late"))
    with answered_by("opensearch"):
        assert find(mirrored, "second") == ["/file"]
    assert documents_with(mirrored, "text:first") == 0


def test_it_is_filled_again_after_a_loss_and_after_rebuild(mirrored):
    save(mirrored, "file", "needle")
    catch_up(mirrored)
    for lose in (
        lambda: ask(mirrored, "DELETE", "-1"),
        lambda: ask(mirrored, "POST", "/_delete_by_query?q=*&refresh=true"),
        lambda: administer(mirrored.server.settings, "rebuild", "--tenant", mirrored.name),
    ):
        lose()
        indexing.follow(mirrored.server, mirrored.id)
        indexing.read_some(mirrored.server, mirrored.id)
        with answered_by("postgres"):
            assert find(mirrored, "needle") == ["/file"]
            assert opensearch_mirror.send_some(mirrored.server, mirrored.id)  # It has only begun.
            assert find(mirrored, "needle") == ["/file"]
        catch_up(mirrored)
        with answered_by("opensearch"):
            assert find(mirrored, "needle") == ["/file"]
        assert documents_with(mirrored, "*") == 3


def test_the_workers_fill_it(mirrored, monkeypatch):
    monkeypatch.setattr("bvfs_server.services.accounts.tenants.every", lambda _: [mirrored])
    catch_up(mirrored)

    async def work():
        workers = [asyncio.create_task(each(mirrored.server)) for each in (index, mirror)]
        save(mirrored, "file", "needle")
        async with asyncio.timeout(120):
            while not documents_with(mirrored, "text:needle"):
                await asyncio.sleep(0.1)
        for worker in workers:
            worker.cancel()

    asyncio.run(work())


def test_it_listens_on_loopback_alone(engine):
    process = f"/proc/{engine.child.process.pid}"
    listing = subprocess.run(["ls", "-l", f"{process}/fd"], capture_output=True, text=True).stdout
    addresses = []
    for table in ("tcp", "tcp6"):
        with open(f"{process}/net/{table}") as lines:
            rows = [line.split() for line in lines]
        addresses += [r[1] for r in rows if r[3] == "0A" and f"socket:[{r[9]}]" in listing]
    assert [address.partition(":")[0] for address in addresses] == ["0100007F"] * 2


def test_a_server_runs_while_it_is_down(server, tenant, tmp_path):
    url = f"http://user:hunter2@127.0.0.1:{free_port()}"
    save(tenant, "file", "needle")
    catch_up(tenant)
    with tenant.session() as session:
        session.query("INSERT INTO search_mirror (generation, version) VALUES ('old', 1)")
    with (
        running_api(replace(server.settings, opensearch_url=url), tmp_path) as api,
        http_client(api.url, tenant.token) as http,
    ):
        assert paths(http, "needle") == paths(http, "needle") == ["/file"]
        assert ok(http.get("/readyz")) == {"status": "ok", "opensearch": "away"}
        assert 'bvfs_search_fallbacks_total{reason="unavailable"} 2' in http.get("/metrics").text
    log = (tmp_path / "api.log").read_text()
    assert "OpenSearch is unavailable" in log and "hunter2" not in log


@pytest.mark.parametrize(
    "url",
    [
        *("hunter2", "http://a:hunter2@127.0.0.1:x", "http://127.0.0.1/A,b", "ftp://127.0.0.1"),
        *(f"http://a:12{mark}hunter2@127.0.0.1" for mark in "#?/"),
        "http://hunter2@127.0.0.1",
    ],
)
def test_a_bad_url_is_refused(url):
    with pytest.raises(Misuse, match="BVFS_OPENSEARCH_URL") as caught:
        opensearch.Cluster(url)
    assert "hunter2" not in str(caught.value)


def test_hyphens_and_folders(mirrored):
    require_hyphens_and_folders_to_be_found(mirrored)
    with answered_by("opensearch"):
        assert len(find(mirrored, "well-known")) == len(HYPHENATED)


def test_text_that_is_read_anew_replaces_the_old(mirrored, monkeypatch):
    save(mirrored, "file", "first")
    catch_up(mirrored)
    for old, new in ("first", "second"), ("second", ""):
        with mirrored.session() as session:
            session.query("UPDATE search_content SET is_read = false")
        assert find(mirrored, old) == ["/file"]
        monkeypatch.setattr(indexing, "_text_of", lambda *_, text=new: text)
        catch_up(mirrored)
        with answered_by("opensearch"):
            assert find(mirrored, old) == [] and find(mirrored, new) == ["/file"][: len(new)]
    with mirrored.session() as session:
        assert not session.query("SELECT 1 FROM search_words")
