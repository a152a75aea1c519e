import os
import shutil
import sys

import pytest
from mcp import StdioServerParameters

from bvfs.agents.fsspec.filesystem import BvfsFileSystem
from bvfs.control.session import Session
from bvfs.folder.create import create_vault
from bvfs.folder.layout import VaultFolder
from bvfs.model.limits import MIB
from tests.agents.clients import connected, serving
from tests.documents import docx, pdf
from tests.mounts import bvfs, environment, run

TOOLS = """list read write edit move remove grep search log diff timeline undo restore snapshot fork
merge"""


async def test_a_client_does_a_whole_task_over_stdio_while_the_vault_gets_mounted(unmounted):
    create_vault(VaultFolder(unmounted.vault))
    BvfsFileSystem(unmounted.vault).pipe("app/src/net.py", b"# Retry policy\n\n\nTRIES = 3\n")
    command = ["-m", "bvfs", "mcp", "app", "--vault", str(unmounted.vault)]
    server = StdioServerParameters(command=sys.executable, args=command, env=environment())
    async with connected(server) as agent:
        tools = (await agent.client.list_tools()).tools
        assert {tool.name for tool in tools if tool.description} == set(TOOLS.split())
        await agent("fork", path="src", to="try")
        [hit] = (await agent("search", query="retry policy", path="try"))["hits"]
        seen = await agent("read", path=hit["path"])
        await agent("edit", path=hit["path"], old="= 3", new="= 5", hash=seen["hash"])
        assert "-TRIES = 3\n+TRIES = 5\n" in (await agent("diff", path="try"))["patch"]

        file = unmounted.mount().path / "app/src/net.py"
        file.write_text("# Retries\n\n\nTRIES = 3\n")
        merged = await agent("merge", path="try")
        assert merged["changes"] == [{"path": "net.py", "change": "modified"}]
        assert file.read_text() == "# Retries\n\n\nTRIES = 5\n"
        found = await agent("grep", pattern="TRIES = [0-9]", path="src")
        assert found == {"matches": [{"path": "src/net.py", "line": 4, "text": "TRIES = 5"}]}
        await agent("restore", path="src", at=merged["undo_at"])
        assert file.read_text() == "# Retries\n\n\nTRIES = 3\n"


async def test_in_a_mount_it_takes_the_mounts_paths_and_spares_open_files(mount):
    (top := mount.path / "work").mkdir()
    (top / "notes").write_text("one\n")
    async with serving(None, str(top)) as agent:
        seen = await agent("read", path=str(top / "notes"))
        with open(top / "notes", "a"):
            told = await agent.refusal("write", path="notes", content="", hash=seen["hash"])
            assert "open for writing" in told
        mount.umount()
        assert await agent.text("notes") == "one\n"


async def test_a_stale_or_missing_hash_and_an_unclear_edit_change_nothing(plain):
    async with serving(plain.vault) as agent:
        first = await agent("write", path="new/file.json", content='{"a": 1}')
        file = {"path": "new/file.json"}
        hash = (await agent("write", **file, content="a\r\nb\r\na\r\n", hash=first["hash"]))["hash"]
        for tool, arguments, told in [
            ("write", {"content": "x"}, "already exists"),
            ("write", {"content": "x", "hash": first["hash"]}, "stale"),
            ("edit", {"old": "b", "new": "x", "hash": first["hash"]}, "stale"),
            ("edit", {"old": "a", "new": "x", "hash": hash}, "2 times"),
            ("edit", {"old": "z", "new": "x", "hash": hash}, "does not occur"),
            ("edit", {"old": "a", "new": "x" * 9 * MIB, "hash": hash, "replace_all": True}, "MiB"),
            ("read", {"at": "@1", "version": 1}, "just one"),
            ("read", {"at": "whenever"}, "neither"),
            ("grep", {"pattern": "a("}, "pattern cannot be used"),
            ("diff", {}, "not in a fork"),
            ("move", {"to": "new"}, "exists"),
        ]:
            assert told in await agent.refusal(tool, **file, **arguments)
        await agent("edit", **file, old="a\nb", new="c\nd", hash=hash)
        assert await agent.text(**file) == "c\r\nd\r\na\r\n"
        assert await agent.text(**file, version=1) == '{"a": 1}'
        assert len((await agent("log", **file))["versions"]) == 3


@pytest.mark.parametrize("saved_as", ["file", "file.tmp"])
async def test_a_save_that_races_with_a_write_wins(plain, monkeypatch, saved_as):
    fs, store = BvfsFileSystem(plain.vault), Session.store

    def interrupted(*arguments):
        monkeypatch.undo()
        fs.pipe(saved_as, b"theirs")
        fs.mv(saved_as, "file")
        return store(*arguments)

    async with serving(plain.vault) as agent:
        hash = (await agent("write", path="file", content="first"))["hash"]
        monkeypatch.setattr(Session, "store", interrupted)
        assert "meanwhile" in await agent.refusal("write", path="file", content="ours", hash=hash)
        assert await agent.text("file") == "theirs"


async def test_it_works_on_an_encrypted_bucket_that_is_not_mounted(bucket, folder, monkeypatch):
    monkeypatch.setenv("BVFS_PASSPHRASE", "open sesame")
    bvfs("init", vault := folder / "vault", "--store", bucket.url, "--encrypt")
    fs = BvfsFileSystem(vault)
    fs.pipe("file", b"one")
    shutil.rmtree(vault / "cache")
    async with serving(vault) as agent:
        await agent.save("file", "two")
        assert "-one" in (await agent("diff", since="@2"))["patch"]
        assert (await agent("search", query="two"))["total"] == 1
    assert fs.cat("file") == b"two"


async def test_moves_removals_and_conflicts_can_all_be_undone(plain):
    async with serving(plain.vault) as agent:
        await agent("write", path="a", content="base\n")
        await agent("move", path="a", to="src/b")
        await agent("snapshot", name="start")
        await agent("fork", path=".", to="try")
        await agent.save("try/src/b", "theirs\n")
        await agent.save("src/b", "ours\n")
        outcome = await agent("merge", path="try")
        assert not outcome["merged"] and outcome["conflicts"][0]["path"] == "src/b"
        assert await agent.text("src/b") == "ours\n"
        assert (await agent("merge", path="try", markers=True))["merged"]
        await agent("remove", path="src")
        assert (await agent("log"))["changes"][0]["change"] == "deleted"
        await agent("restore", path="src")
        assert "<<<<<<<" in await agent.text("src/b")
        await agent("restore", path="src/b", version=1, dry_run=True)
        assert "<<<<<<<" in await agent.text("src/b")
        await agent("restore", path=".", at="start")
        assert (await agent("list", recursive=True))["entries"] == [
            {"path": "src", "type": "folder"},
            {"path": "src/b", "type": "document", "size": 5},
        ]


async def pages(agent, tool, key, **arguments):
    answers = [await agent(tool, **arguments)]
    while more := answers[-1].get(f"next_{key}"):
        answers.append(await agent(tool, **arguments, **{key: more}))
    assert len(answers) > 1
    return answers


async def test_long_answers_come_in_pages_that_add_up(plain, folder):
    text = "".join(f"line {number}\n" for number in range(1, 4001)) + "€" * 25_000
    names = [f"many/{number:03}{'x' * 200}" for number in range(200)]
    (folder / "in/many").mkdir(parents=True)
    for name, data in {"long": text, "binary": "a\0b", **dict.fromkeys(names, "")}.items():
        (folder / "in" / name).write_text(data)
    plain("put", f"{folder}/in/.", "/")
    async with serving(plain.vault) as agent:
        parts = await pages(agent, "read", "offset", path="long")
        assert "".join(part["text"] for part in parts) == text
        assert await agent.text("long", line=3999, lines=2) == "line 3999\nline 4000\n"
        assert await agent.text("long", line=9999) == ""
        assert (await agent("read", path="binary", line=2))["binary"]
        parts = await pages(agent, "list", "skip", path="many")
        assert [entry["path"] for part in parts for entry in part["entries"]] == names
        parts = await pages(agent, "grep", "skip", pattern="0$|1$|€")
        assert sum(len(part["matches"]) for part in parts) == 801
        assert parts[-1]["matches"][-1]["text"].endswith("€ [cut]")
        parts = await pages(agent, "diff", "skip", path="long", since="@1")
        assert "".join(part["patch"] for part in parts).count("\n+line") == 4000
        await pages(agent, "log", "skip")
        undone = await agent("restore", path=".", at="@1")
        assert len(undone["changes"]) + undone["more_changes"] == 202


async def test_bytes_that_are_not_utf8_can_be_named_and_survive_an_edit(plain):
    fs = BvfsFileSystem(plain.vault)
    fs.pipe({os.fsdecode(b"caf\xe9"): b"caf\xe9 old", r"caf\xe9": b"another"})
    async with serving(plain.vault) as agent:
        literal, odd = (entry["path"] for entry in (await agent("list"))["entries"])
        assert await agent.text(literal) == "another"
        seen = await agent("read", path=odd)
        assert seen["not_utf8"]
        await agent("edit", path=odd, old="old", new="new", hash=seen["hash"])
    assert fs.cat(os.fsdecode(b"caf\xe9")) == b"caf\xe9 new"


def test_what_cannot_be_served_is_told_before_the_protocol_starts(plain):
    assert "No such file" in plain.refusal("mcp", "absent")
    without = "import sys; sys.modules['mcp'] = None; from bvfs.cli.main import main; main()"
    advice = f"{sys.executable} -m pip install 'bvfs[mcp]'"
    assert advice in run(sys.executable, "-c", without, "mcp", check=False).stderr


async def test_whatever_search_finds_can_be_read(plain):
    long = "".join(f"zebra {number}\n" for number in range(4000))
    files = {"pdf": pdf("a zebra"), "docx": docx(document=["a zebra"]), "16": long.encode("utf-16")}
    BvfsFileSystem(plain.vault).pipe(files | {"torn": b"%PDF-1.4 and no more"})
    async with serving(plain.vault) as agent:
        assert {hit["path"] for hit in (await agent("search", query="zebra"))["hits"]} == {*files}
        for name in "pdf", "docx":
            seen = await agent("read", path=name)
            assert (seen["text"], seen["converted_from"]) == ("a zebra", name.upper())
        parts = await pages(agent, "read", "offset", path="16")
        assert "".join(part["text"] for part in parts) == long
        assert await agent.text("16", line=3, lines=1) == "zebra 2\n"
        assert (await agent("read", path="torn"))["reason"] == "broken or locked PDF"


async def test_diff_and_merge_count_what_they_leave_out(plain):
    async with serving(plain.vault) as agent:
        await agent("write", path="p/a", content="1")
        await agent("fork", path="p", to="f")
        for path in "f/node_modules/x", "f/.git/HEAD", "f/raft-wal/log.go":
            await agent("write", path=path, content="2")
        assert (await agent("diff", path="f"))["left_out"] == 2
        merged = await agent("merge", path="f")
        assert (len(merged["changes"]), merged["left_out"]) == (1, 1)
        assert "left_out" not in await agent("merge", path="f", everything=True)


async def test_a_fork_is_updated_from_its_origin(plain):
    async with serving(plain.vault) as agent:
        await agent("write", path="p/a", content="1")
        await agent("fork", path="p", to="f")
        await agent("write", path="p/b", content="2")
        await agent("write", path="f/c", content="3")
        updated = await agent("merge", path="f", update=True)
        assert updated["changes"] == [{"path": "b", "change": "added"}]
        assert await agent.text("f/b") == "2"
        assert len((await agent("list", path="p"))["entries"]) == 2


async def test_a_recursive_list_names_scratch_and_git_and_stays_out_of_them(plain):
    async with serving(plain.vault) as agent:
        for path in ".git/HEAD", "node_modules/pad/index.js", "src/main.js":
            await agent("write", path=path, content="")

        async def listed(**arguments):
            entries = (await agent("list", recursive=True, **arguments))["entries"]
            return [each["path"] + "!" * each.get("passed_over", 0) for each in entries]

        assert await listed() == [".git!", "node_modules!", "src", "src/main.js"]
        assert len(await listed(everything=True)) == 7
        assert (await listed(path="node_modules"))[-1] == "node_modules/pad/index.js"
