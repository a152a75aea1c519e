import asyncio
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from bvfs.search.extraction import Extractor
from bvfs_server.db import records, search_index
from bvfs_server.db.fulltext import passages
from bvfs_server.services.search import indexing
from bvfs_server.workers.indexer import index
from tests.documents import pdf, saved
from tests.mounts import noise
from tests.server.rest import ok
from tests.server.searching import (
    catch_up,
    hits,
    paths,
    require_hyphens_and_folders_to_be_found,
    require_no_hint_from_stale_files,
)
from tests.server.sharing import new_user, revoke, share
from tests.servers import administer, http_client


@pytest.fixture
def found(http, tenant):
    def found(query, **more):
        catch_up(tenant)
        return paths(http, query, **more)

    return found


def rows_of(tenant):
    tables = ("cursor", "content", "file", "name", "passage", "words", "unsent")
    with tenant.session() as session:
        return [sorted(session.query(f"SELECT * FROM search_{table}")) for table in tables]


def test_words_phrases_and_prefixes_in_names_and_text(rest, found):
    rest.put("docs/budget.txt", b"the quick brown fox")
    rest.put("docs/other.txt", b"brown and quick, on a budget")
    rest.put("docs2/budget.bin", b"\0\1\2\3fox")
    rest.put("docs/empty", b"")
    assert found("budget")[-1] == "/docs/other.txt"
    assert found('"quick brown"') == found("budget FOX") == found("fo*") == ["/docs/budget.txt"]
    assert found("budget", path="docs2") == ["/docs2/budget.bin"]
    assert found("empty") == ["/docs/empty"]
    assert len(found("budget", limit=2)) == 2
    assert found("fo") == found("fox absent") == []
    assert hits(rest.http, "fox")[0]["snippet"] == "the quick brown fox"


@pytest.mark.parametrize(
    ("data", "query"),
    [
        ("Café crème\r\n".encode("utf-16"), "cafe creme"),
        ("Café crème".encode("cp1252"), "CAFÉ"),
        ("東京都の天気".encode(), "天気"),
        (b"<!doctype html><p>seen<b></b> text</p><script>hidden</script>", "seen"),
        (b"x" * 5000 + b" after", "after"),
    ],
    ids=["utf-16", "cp1252", "japanese", "html", "long word"],
)
def test_text_is_read_as_people_save_it(rest, found, data, query):
    rest.put("file", data)
    assert found(query) == ["/file"]
    assert found("hidden") == []


def test_labels_narrow_a_search(rest, found):
    for name in "abc":
        rest.put(name, b"needle")
    ok(rest.ask("PATCH", "labels", "c", json={"add_tags": ["draft"], "meta": {"year": "2020"}}))
    assert found("needle", tag="Draft", limit=1) == found("needle", meta="year=2020") == ["/c"]
    assert found("needle", tag="final") == []


def test_the_index_is_not_backed_up(tenant):
    with tenant.session() as session:
        assert not [table for table in records.tables(session) if table.startswith("search")]


def test_any_query_is_text(rest, found):
    rest.put("file", b"it's a & b")
    for query in ("it's", "a & b", "'a' | !b", "a:* <-> (b", "\\a\0", '"a', "a a"):
        assert found(query) == ["/file"], query
    assert found("") == found("*") == found("&") == found("x" * 2000) == []
    for query in ("x" * 2001, " ".join(map(str, range(65)))):
        assert rest.http.get("/v1/search", params={"q": query}).status_code == 413


def test_a_long_text_keeps_its_phrases_and_its_whole_words(rest, tenant, found):
    text = " ".join(f"the w{number}" for number in range(20_000))
    rest.put("long", text.encode())
    assert found('w0 "the w19999"') == ["/long"]
    assert "w19999" in hits(rest.http, "w19999")[0]["snippet"]
    with tenant.session() as session:
        assert search_index.text_of(session, *session.one("SELECT key FROM search_content")) == text
    cut = [passage.split() for _, passage in passages(text)]
    triples = {each for words in cut for each in zip(words, words[1:], words[2:], strict=False)}
    words = text.split()
    assert triples == set(zip(words, words[1:], words[2:], strict=False))


def test_a_move_or_a_copy_reads_nothing_and_deleted_text_leaves(rest, tenant, found, monkeypatch):
    rest.put("a/file", b"needle")
    rest.put("a/.git/config", b"needle")
    assert found("needle") == ["/a/file"]
    monkeypatch.delattr(Extractor, "extract")
    ok(rest.ask("POST", "move", "a", json={"path": "b"}))
    assert paths(rest.http, "needle") == []  # Until the index has caught up.
    ok(rest.ask("POST", "copy", "b", json={"path": "c"}))
    assert found("needle") == ["/b/file", "/c/file"]
    for folder in "bc":
        ok(rest.ask("DELETE", "", folder))
    assert found("needle") == []
    assert not any(rows_of(tenant)[1:])


@pytest.mark.parametrize("deleted", ["folder", "folder/file"])
def test_text_leaves_though_it_was_purged_before_the_indexer_came(rest, tenant, found, deleted):
    rest.put("folder/file", b"needle")
    assert found("needle") == ["/folder/file"]
    ok(rest.ask("DELETE", "", deleted))
    assert ok(rest.ask("DELETE", "trash", ""))["files"] == 1
    catch_up(tenant)
    *_, files, _, passages, words, _ = rows_of(tenant)
    assert [row[2] for row in files] == [b"/folder"][: deleted != "folder"]
    assert not (passages or words)


def test_built_again_by_two_at_once_the_index_is_what_it_was(rest, tenant, monkeypatch):
    monkeypatch.setattr(indexing, "BATCH", 3)
    for number in range(12):
        rest.put(f"folder{number % 3}/file{number % 8}", b"text %d" % number)
        catch_up(tenant)
    before = rows_of(tenant)
    administer(tenant.server.settings, "rebuild", "indexer", "--tenant", tenant.name)
    assert not any(rows_of(tenant))
    with ThreadPoolExecutor() as threads:
        list(threads.map(catch_up, [tenant] * 2))
    assert rows_of(tenant) == before


def test_a_guest_finds_only_what_is_shared_now(api, rest, tenant, other_tenant, found):
    for path in ("shared/in", "shared/leaving", "shared-not/out", "single", "single2"):
        rest.put(path, b"needle in " + path.encode())
    assert len(found("needle")) == 5
    with new_user(api, tenant) as guest:
        assert paths(guest.http, "needle") == []
        folder = share(rest.http, "shared", user=guest.email)
        share(rest.http, "single", user=guest.email)
        ok(rest.ask("POST", "move", "shared/leaving", json={"path": "left"}))
        assert sorted(paths(guest.http, "needle")) == ["/shared/in", "/single"]
        for path in ("shared-not", "absent"):
            assert guest.http.get("/v1/search", params={"q": "a", "path": path}).status_code == 403
        revoke(rest.http, folder)
        assert paths(guest.http, "needle") == ["/single"]
    with http_client(api.url, other_tenant.token) as stranger:
        assert paths(stranger, "needle") == []


def test_a_lagging_index_gives_no_hint(tenant):
    require_no_hint_from_stale_files(tenant)


def test_the_worker_follows_changes(rest, tenant, monkeypatch):
    monkeypatch.setattr("bvfs_server.services.accounts.tenants.every", lambda _: [tenant])

    async def work():
        worker = asyncio.create_task(index(tenant.server))
        async with asyncio.timeout(60):
            for word in ("first", "second"):
                rest.put("file", word.encode())
                while not paths(rest.http, word):
                    await asyncio.sleep(0.1)
        worker.cancel()

    asyncio.run(work())
    assert paths(rest.http, "first") == []


def test_hyphens_and_folders(tenant):
    require_hyphens_and_folders_to_be_found(tenant)


def test_a_folder_is_found_again_when_it_is_restored_and_by_a_guest_if_shared(
    api, rest, tenant, found
):
    for path in ("plans/shared plans/inner plans/a", "plans/secret plans/a"):
        rest.put(path, b"")
    assert len(found("plans")) == 4
    ok(rest.ask("DELETE", "", "plans"))
    assert found("plans") == []
    ok(rest.ask("POST", "restore", "plans", json={}))
    assert len(found("plans")) == 4
    with new_user(api, tenant) as guest:
        share(rest.http, "plans/shared plans", user=guest.email)
        seen = [(hit["node"]["name"], hit["node"]["kind"]) for hit in hits(guest.http, "plans")]
        assert seen == [("shared plans", "folder"), ("inner plans", "folder")]


def name_only(http, **more):
    answer = http.get("/v1/search", params={"q": "word", **more})
    assert answer.status_code == 200
    return json.loads(answer.headers.get("Bvfs-Known-Only-By-Name", "{}"))


def test_files_known_only_by_name_are_counted_where_the_caller_looks(api, rest, tenant):
    for path in ("shared/photo", "secret/a", "secret/b"):
        rest.put(path, noise(1, 999))
    rest.put("secret/scan", pdf(""))
    rest.put("texts/sheet", saved("ods"))
    indexing.follow(tenant.server, tenant.id)
    assert name_only(rest.http) == {"not read yet": 5}
    catch_up(tenant)
    assert name_only(rest.http) == {"binary": 3, "PDF with no text": 1}
    assert name_only(rest.http, path="texts") == name_only(rest.http, tag="none") == {}
    with new_user(api, tenant) as guest:
        assert name_only(guest.http) == {}
        share(rest.http, "shared", user=guest.email)
        assert name_only(guest.http) == {"binary": 1}
        ok(rest.ask("POST", "move", "secret", json={"path": "gone"}))
        assert name_only(guest.http) == {"binary": 1}
        ok(rest.ask("POST", "move", "shared", json={"path": "secret"}))
        assert name_only(guest.http) == {}  # The index still has other files under that name.
