"""Doing the search workers' work, so that a test need not wait for it, and asking."""

from bvfs_server.services.files.edits import TargetRef, move, put, trash
from bvfs_server.services.search import indexing, opensearch_mirror, search, semantic
from bvfs_server.services.sharing.access import Ref
from tests.documents import HYPHENATED
from tests.server.rest import ok


def catch_up(tenant):
    server = tenant.server
    indexing.follow(server, tenant.id)
    after = indexing.read_some(server, tenant.id)
    while after:
        after = indexing.read_some(server, tenant.id, after)
    while opensearch_mirror.send_some(server, tenant.id):
        pass
    while server.settings.model and semantic.embed_some(server, tenant.id):
        pass


def hits(http, query, **more):
    return ok(http.get("/v1/search", params={"q": query, **more}))


def paths(http, query, **more):
    return [hit["node"]["path"] for hit in hits(http, query, **more)]


def save(tenant, path, text):
    put(tenant.server, tenant.caller, Ref(path=path.encode()), [text.encode()])


def find(tenant, query, **more):
    """As `paths`, in this process."""
    found = search.search(tenant.server, tenant.caller, query, limit=search.HITS, **more)
    return [hit.item.path.decode() for hit in found.hits]


def require_no_hint_from_stale_files(tenant, lagging=lambda: None, **more):
    """Files that the index still lists under a folder change no answer about that folder."""
    for number in range(10):
        save(tenant, f"folder/deep/needle{number} needle", "needle needle")
    for name in "edited", "deleted":
        save(tenant, f"folder/{name}", "needle needle")
    for name in "one", "two":
        save(tenant, f"folder/{name}", f"a needle in haystack number {name}")
    catch_up(tenant)
    server, caller = tenant.server, tenant.caller
    move(server, caller, Ref(path=b"folder/deep"), TargetRef(Ref(path=b"outside")))
    trash(server, caller, Ref(path=b"folder/deleted"))
    save(tenant, "folder/edited", "")
    lagging()

    def answers():
        asked = (server, caller, "needle", Ref(path=b"folder"))
        return [search.search(*asked, limit, **more).hits for limit in (1, 2, 3)]

    early = answers()
    catch_up(tenant)
    assert early == answers() and [len(hits) for hits in early] == [1, 2, 2]


def require_hyphens_and_folders_to_be_found(tenant):
    server, caller = tenant.server, tenant.caller
    for name, data in HYPHENATED.items():
        put(server, caller, Ref(path=b"texts/" + name.encode()), [data])
    save(tenant, "plans/old plans/other", "known well")
    catch_up(tenant)
    for query in ("well-known", '"a well\u2011known fact"', "well-kno*"):
        assert sorted(find(tenant, query)) == sorted(f"/texts/{name}" for name in HYPHENATED)
    assert find(tenant, "plans") == ["/plans", "/plans/old plans"]
    [inside] = search.search(server, caller, "plans", Ref(path=b"plans"), 1).hits
    assert inside.item.path == b"/plans/old plans"
    move(server, caller, Ref(path=b"plans"), TargetRef(Ref(path=b"texts/ideas")))
    assert find(tenant, "plans") == []
    catch_up(tenant)
    assert find(tenant, "plans") == ["/texts/ideas/old plans"]
    assert find(tenant, "ideas") == ["/texts/ideas"]
