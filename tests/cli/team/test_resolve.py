"""`bvfs resolve`, on conflicts that replicas of a real server have made."""

import json
import sqlite3
from contextlib import closing
from functools import partial

import pytest
import trio

from bvfs.model.limits import CONFLICT_MARK
from bvfs.namespace.conflicts import copies
from bvfs.namespace.conflicts.aliases import conflict_names
from tests.groups import ENDS, databases, insert
from tests.mounts import bvfs_here
from tests.replicas import SAVES, converge, devices

BASE = b"one\ntwo\nthree\nfour\nfive\n"
FIRST, MIDDLE, LAST = (BASE.replace(word, word.upper()) for word in (b"one", b"three", b"five"))


async def run(device, *words, check=True):
    """The command holds the vault itself meanwhile."""
    await device.commits.commit()
    await device.kill()
    command = partial(bvfs_here, *words, "--vault", device.folder.path, check=check)
    done = await trio.to_thread.run_sync(command)
    await device.start()
    return done


async def clash(pair, path, base, first, second, way="in place"):
    one, two = pair
    if base is not None:
        await one.write(path, base)
    await converge(one, two)
    await one.save(path, first, way)
    await two.save(path, second, way)
    return next(
        b"/" + each for each in await converge(one, two) if copies.is_copy_of(each, path[1:])
    )


@pytest.mark.parametrize("pulls_first", [False, True])
async def test_the_base_is_what_the_loser_had_whichever_way_it_saved(pair, pulls_first):
    one, two = pair
    names = [f"/{way}.txt".encode() for way in SAVES]
    for name in names:
        await one.write(name, b"an older version\n" + BASE)
        await one.write(name, BASE)
    await converge(one, two)
    for name, way in zip(names, SAVES, strict=True):
        for text in FIRST, FIRST.replace(b"three", b"3"):
            await one.save(name, text, way)
        for text in LAST, LAST + b"six\n":
            await two.save(name, text, way)
    await one.sync()
    if pulls_first:
        await two.pull()
    await converge(two, one)
    for name in names:
        await run(two, "resolve", name, "--merge")
    tree = await converge(two, one)
    assert {tree[name[1:]] for name in names} == {b"ONE\ntwo\n3\nfour\nFIVE\nsix\n"}
    assert [name for name in tree if CONFLICT_MARK in name and b"~" not in name] == []


async def test_it_shows_the_sides_keeps_one_and_can_be_undone(pair):
    one, two = pair
    copy = await clash(pair, b"/a.psd", b"\0base", b"\0one", b"\0two")
    before = await one.tree()
    for device, mine in (one, [True, False]), (two, [False, True]):
        sides = json.loads((await run(device, "resolve", copy, "--json")).stdout)["sides"]
        assert [(side["side"], side["mine"]) for side in sides] == [
            *zip(("file", "copy"), mine, strict=True)
        ]
    assert "Binary files" in (await run(one, "resolve", "/a.psd")).stdout
    assert "binary" in (await run(one, "resolve", copy, "--markers", check=False)).stderr
    await run(one, "resolve", copy, "--keep", "theirs", "--dry-run")
    assert await one.tree() == before
    node = one.node(b"/a.psd").id
    for word, kept in ("mine", b"\0one"), ("theirs", b"\0two"):
        await run(one, "resolve", "/a.psd", "--keep", word)
        assert await one.tree() == {b"a.psd": kept} and one.node(b"/a.psd").id == node
        assert "has none" in (await run(one, "resolve", "/a.psd", check=False)).stderr
        await run(one, "undo")
        assert await one.tree() == before


async def test_overlaps_change_nothing_without_markers_and_a_pruned_base_is_named(pair):
    one, _ = pair
    await clash(pair, b"/f", BASE, FIRST, BASE.replace(b"one", b"1"))
    await clash(pair, b"/new", None, b"a\n", b"b\n")
    before = await one.tree()
    for name in "/f", "/new":
        refused = await run(one, "resolve", name, "--merge", "--json", check=False)
        assert refused.returncode == 1 and json.loads(refused.stdout)["overlaps"]
    assert await one.tree() == before
    assert (await run(one, "resolve", "/f", "--markers", check=False)).returncode == 1
    assert (await one.read(b"/f")).startswith(
        b"<<<<<<< f\nONE\n=======\n1\n>>>>>>> f (conflict two"
    )

    await clash(pair, b"/pruned", BASE, FIRST, LAST)
    await run(one, "prune", "/pruned", "--keep", "1")
    assert "was pruned" in (await run(one, "resolve", "/pruned", "--merge", check=False)).stderr
    await run(one, "resolve", "/pruned", "--keep", "copy")
    assert await one.read(b"/pruned") == LAST


async def test_several_copies_merge_together_even_offline(by_hand, api, tmp_path, monkeypatch):
    async with devices(tmp_path, api.url, "one", "two", "three") as three:
        await three[0].write(b"/f", BASE)
        await converge(*three)
        for device, text in zip(three, (FIRST, MIDDLE, LAST), strict=True):
            await device.write(b"/f", text)
        await converge(*three)
        one = three[0]
        assert "fits 2" in (await run(one, "resolve", "/f", "--keep", "theirs", check=False)).stderr
        api.kill()
        try:
            await run(one, "resolve", "/f", "--merge")
        finally:
            api.start()
        assert await converge(*three) == {b"f": b"ONE\ntwo\nTHREE\nfour\nFIVE\n"}


@pytest.mark.parametrize(("keep", "kept"), [("mine", "two"), ("theirs", "one")])
async def test_a_database_that_lost_in_sync_is_settled_whole(pair, keep, kept):
    one, two = pair
    cases = {f"{n}.db": (ENDS[n], ENDS[n - 1]) for n in range(len(ENDS))}
    for name in cases:
        await insert(one, "start", "checkpointed", name)
    await converge(one, two)
    for name, (first, second) in cases.items():
        await insert(one, "one", first, name)
        await insert(two, "two", second, name)
    await converge(one, two)
    for name in cases:
        await run(two, "resolve", f"/{name}", "--keep", keep)
    await converge(two, one)
    assert await databases(one) == {name: {"start", kept} for name in cases}
    assert one.vault.status()["conflicts"] == 0


@pytest.mark.parametrize(("keep", "rows"), [("file", [("file",)]), ("copy", [("copy",)])])
def test_a_database_goes_with_its_log(plain, tmp_path, keep, rows):
    copy = next(conflict_names(b"app.db", "laptop", 0)).decode()
    for name, side in ("app.db", "file"), (copy, "copy"):
        with closing(sqlite3.connect(tmp_path / name, isolation_level=None)) as database:
            database.executescript(f"PRAGMA journal_mode = WAL; CREATE TABLE t AS SELECT '{side}'")
            plain("put", *(tmp_path / f"{name}{end}" for end in ("", "-wal", "-shm")), "/")
    assert "is a database" in plain.refusal("resolve", "/app.db", "--merge")
    assert "Settle it with --keep." in plain("resolve", "/app.db").stderr
    said = plain("resolve", f"/{copy}-wal", "--keep", keep).stderr
    assert said == ("Kept /app.db\n" if keep == "file" else f"Kept /{copy} as /app.db\n")
    plain("get", "/", got := tmp_path / "got")
    assert {each.name for each in got.iterdir()} - {"app.db-shm"} == {"app.db", "app.db-wal"}
    with closing(sqlite3.connect(got / "app.db")) as database:
        assert database.execute("SELECT * FROM t").fetchall() == rows
    assert "git merge" in plain.refusal("resolve", "/.git/refs/heads/sync-conflict/laptop/main")
    assert "git tag -d" in plain.refusal("resolve", "/.git/refs/tags/sync-conflict/laptop/v1")


@pytest.mark.parametrize(
    "name", [b"a", b"a.tar.gz", b".env", b"a.", b"\xff\n.txt", "é".encode() * 125 + b".txt"]
)
def test_a_copys_name_leads_back_to_its_file(name):
    names = conflict_names(name, "a (b) 2", 0)
    for copy in next(names), next(names):
        assert copies.is_copy_of(copy, name) and not copies.is_copy_of(copy, b"other")
        assert not copies.is_copy_of(copy, copy)
