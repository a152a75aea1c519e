import os

import pytest

from bvfs.agents.fsspec.filesystem import BvfsFileSystem
from bvfs.agents.mcp.exclusions import Exclusions
from bvfs.model.errors import BvfsError
from tests.agents.clients import serving

PATTERNS = ".env*", "vaulted/", "/conf/keyring"
HIDDEN = ".env", "vaulted/pass", "conf/keyring", "src/.env.local"


@pytest.fixture
def owner(plain, folder):
    for name in (*HIDDEN, "conf/plain", "src/main"):
        (file := folder / "in/work" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text("word secret\n" if name in HIDDEN else "word\n")
    os.symlink(".env", folder / "in/work/link")
    plain("put", f"{folder}/in/.", "/")
    return BvfsFileSystem(plain.vault)


def now(plain):
    return f"@{plain.json('log', '-n', '1')[0]['seq']}"


def assert_tells_nothing(answer):
    told = str(answer).replace("'target': '.env'", "").replace("+.env\\n", "")
    assert not [word for word in ("secret", "env", "vaulted", "keyring") if word in told], told


async def test_no_tool_takes_an_excluded_path(plain, owner):
    before = now(plain)
    async with serving(plain.vault, "work", *PATTERNS) as agent:
        for path in (".env", "vaulted/pass", "src/../conf/keyring", "/work/.env.absent"):
            for tool, arguments in [
                *((tool, {}) for tool in ("list", "read", "log", "timeline")),
                *((tool, {}) for tool in ("remove", "restore", "merge")),
                ("read", {"version": 1}),
                ("write", {"content": ""}),
                ("edit", {"old": "e", "new": "", "hash": "0"}),
                ("grep", {"pattern": ".", "at": before}),
                ("search", {"query": "secret"}),
                ("diff", {"since": "@1"}),
                *((tool, {"to": "new"}) for tool in ("move", "fork")),
                *((tool, {"path": "src/main", "to": path}) for tool in ("move", "fork")),
            ]:
                assert "excluded" in await agent.refusal(tool, **{"path": path, **arguments})
        assert "excluded" in await agent.refusal("read", path="link")
        assert "excluded" in await agent.refusal("remove", path="src")
        assert "excluded" in await agent.refusal("move", path="conf", to="new/conf")
    assert now(plain) == before


async def test_no_answer_about_a_folder_tells_of_what_is_excluded(plain, owner):
    then = now(plain)
    owner.pipe("work/.env", b"word secret 2\n")
    owner.rm("work/vaulted", recursive=True)
    owner.pipe("work/src/main", b"word 2\n")
    async with serving(plain.vault, "work", *PATTERNS) as agent:
        for tool, arguments in [
            ("list", {"recursive": True, "everything": True}),
            ("list", {"recursive": True, "at": then}),
            ("grep", {"pattern": "word", "everything": True}),
            ("grep", {"pattern": "word", "at": then}),
            ("search", {"query": "word"}),
            ("log", {}),
            ("timeline", {"everything": True}),
            ("diff", {"since": "@1"}),
            ("diff", {"since": then}),
        ]:
            answer = await agent(tool, **arguments)
            assert "src/main" in str(answer)
            assert_tells_nothing(answer)
        assert await agent("search", query="secret") == {"hits": [], "total": 0}
        for dry_run in True, False:
            assert_tells_nothing(await agent.refusal("restore", path=".", at=then, dry_run=dry_run))
        await agent("restore", path="src", at=then)
        assert await agent.text("src/main") == "word\n"


async def test_what_the_owner_renames_leaves_its_excluded_past_behind(plain, owner):
    then = now(plain)
    owner.pipe("work/conf/keyring", b"cleaned\n")
    owner.mv("work/conf", "work/open", recursive=True)
    owner.pipe("work/.env", b"cleaned\n")
    owner.mv("work/.env", "work/sample")
    async with serving(plain.vault, "work", *PATTERNS) as agent:
        for file in "open/keyring", "sample":
            assert await agent.text(file) == "cleaned\n"
            for tool in "read", "restore":
                await agent.refusal(tool, path=file, at=then)
                await agent.refusal(tool, path=file, version=1)
        await agent.refusal("restore", path="open", at=then)
        for path in ".", "open":
            assert "secret" not in str(await agent("diff", path=path, since=then))
        assert ".env" not in str(await agent("log"))
        assert_tells_nothing(await agent("list", path="open", at=then))


async def test_a_fork_neither_takes_nor_brings_what_is_excluded(plain, owner):
    async with serving(plain.vault, "work", *PATTERNS, ".forking*") as agent:
        await agent("fork", path=".", to="try")
        assert not any(owner.exists(f"work/try/{name}") for name in HIDDEN)
        await agent.save("try/conf/plain", "changed\n")
        assert (await agent("merge", path="try"))["merged"]
        await agent("write", path="try/conf/keyring", content="planted\n")
        for arguments in {}, {"markers": True}, {"dry_run": True}:
            assert "excluded" in await agent.refusal("merge", path="try", **arguments)
    assert owner.cat("work/conf/plain") == b"changed\n"
    assert {owner.cat(f"work/{name}") for name in HIDDEN} == {b"word secret\n"}


async def test_a_read_only_server_has_no_tool_that_changes(plain, owner):
    before = now(plain)
    async with serving(plain.vault, "work", read_only=True) as agent:
        assert all(t.annotations.read_only_hint for t in (await agent.client.list_tools()).tools)
        assert await agent.text("src/main") == "word\n"
        await agent.refusal("remove", path="src")
    assert now(plain) == before


@pytest.mark.parametrize("pattern", ["./a/b", "/home/me/work/a/b", "a/b", "/a/", "b"])
def test_a_pattern_may_be_a_path_as_a_shell_completes_it(pattern):
    excluded = Exclusions(b"/work", b"/home/me/work", [pattern])
    assert excluded.cover(b"/work/a/b/new\nline", False)
    assert not excluded.cover(b"/work/c", False)


@pytest.mark.parametrize("pattern", ["", "#x", "../x", "a\\"])
def test_a_pattern_that_can_match_nothing_is_refused(pattern):
    with pytest.raises(BvfsError, match="no pattern"):
        Exclusions(b"/", b"/", [pattern])


async def test_a_search_finds_and_counts_no_excluded_folder_or_file(plain, owner):
    for name in ("vaulted/conf/scan", ".env.scan", "src/scan"):
        owner.pipe(f"work/{name}", b"%PDF-1.7 torn")
    async with serving(plain.vault, "work", *PATTERNS) as agent:
        assert (await agent("search", query="vaulted"))["total"] == 0
        assert await agent("search", query="conf") == {
            "hits": [{"path": "conf", "kind": "folder", "snippet": ""}],
            "total": 1,
            "known_only_by_name": 1,
            "reasons": {"broken or locked PDF": 1},
        }
