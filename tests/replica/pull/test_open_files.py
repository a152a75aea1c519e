"""A rebase that comes while a call waits: to open a file, to save it, or to change a name."""

import os
from stat import S_IFDIR, S_IFREG

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from bvfs.model.operations import SetAttrs
from bvfs.vault.file_clock import file_time
from tests.catalogs import TESTER
from tests.replicas import converge


@pytest.mark.parametrize("call", ["open", "truncate"])
async def test_a_call_that_waits_for_a_rebase_follows_its_file(pair, monkeypatch, call):
    one, two = pair
    await one.write(b"/f", b"first")
    await converge(one, two)
    await one.write(b"/f", b"theirs")
    await one.sync()
    node, resize, pulled = two.node(b"/f").id, two.files._resize, trio.Event()

    async def after_the_pull(*arguments):
        await pulled.wait()
        await resize(*arguments)

    async def empty():
        if call == "open":
            await two.files.release(await two.files.open(node, os.O_WRONLY | os.O_TRUNC, TESTER))
        else:
            await two.files.truncate(node, 0, TESTER)

    monkeypatch.setattr(two.files, "_resize", after_the_pull)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(empty)
        await wait_all_tasks_blocked()
        await two.pull()
        pulled.set()
    tree = await converge(two, one)
    assert tree.pop(b"f") == b"theirs" and list(tree.values()) == [b""]
    assert not two.parts.spools.open_files.by_node


async def test_a_reader_and_a_writer_both_go_on_with_the_bytes_that_they_opened(pair):
    one, two = pair
    writer = await two.open(b"/log", os.O_WRONLY)
    await two.files.write(writer, 0, b"one ")
    reader = await two.open(b"/log", os.O_RDONLY)
    await converge(two, one)
    await one.write(b"/log", b"theirs")
    await one.sync()
    await two.sync()
    await two.files.write(writer, 4, b"two")
    assert bytes(await two.files.read(reader, 0, 100)) == b"one two"
    for handle in writer, reader:
        await two.files.release(handle)
    assert sorted((await converge(two, one)).values()) == [b"one two", b"theirs"]
    assert not two.parts.spools.open_files.by_node


@pytest.mark.parametrize("call", ["make", "link", "rename", "remove", "set_attrs", "set_xattr"])
async def test_a_change_of_names_that_waits_for_a_rebase_follows_its_nodes(pair, monkeypatch, call):
    """Both devices made the folders, so the rebase drops those of this device."""
    one, two = pair
    for device in pair:
        await device.mkdir(b"/d")
        await device.mkdir(b"/d/e")
    await two.write(b"/d/f", b"mine")
    await two.settle()
    await one.sync()
    folder, inner = two.node(b"/d").id, two.node(b"/d/e").id
    names, file = two.vault.tree, two.node(b"/d/f").id
    turn, pulled = names._turn, trio.Event()

    async def after_the_pull():
        await pulled.wait()
        await turn()

    calls = {
        "make": lambda: names.make(folder, b"new", S_IFDIR | 0o755, TESTER, 0, 0),
        "link": lambda: names.link(file, folder, b"new", TESTER),
        "rename": lambda: names.rename(folder, b"e", folder, b"new", TESTER),
        "remove": lambda: names.remove(folder, b"e", TESTER, folder=True),
        "set_attrs": lambda: names.set_attrs(SetAttrs(file_time(), inner, 0o700), TESTER),
        "set_xattr": lambda: names.set_xattr(inner, b"user.a", b"b", TESTER),
    }
    monkeypatch.setattr(names, "_turn", after_the_pull)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(calls[call])
        await wait_all_tasks_blocked()
        await two.pull()
        assert two.node(b"/d").id != folder
        pulled.set()
    tree = await converge(two, one)
    assert (b"d/new" in tree) == (call in ("make", "link", "rename"))
    assert (b"d/e" in tree) == (call not in ("rename", "remove"))
    if call == "set_attrs":
        assert one.node(b"/d/e").mode == S_IFDIR | 0o700
    if call == "set_xattr":
        assert one.rows.xattrs(one.node(b"/d/e")) == {b"user.a": b"b"}


async def test_a_rebase_can_be_run_again_once_a_nameless_file_is_gone(pair, monkeypatch):
    one, two = pair
    await one.write(b"/f", b"theirs")
    await one.sync()
    node = await two.names.make_nameless(two.vault.top, S_IFREG | 0o600, 0, 0, 0)
    handle = two.files.open_new(node, os.O_RDWR, TESTER)
    with monkeypatch.context() as patch:
        patch.setattr(two.commits, "commit", trio.lowlevel.checkpoint)
        await two.pull()
        await two.files.release(handle)
        two.files.forget(node.id)
        assert two.parts.ledger.catalog.uncommitted
        two.rows.torn = True  # As after a write to a full disk.
    await two.commits.commit()
    assert await converge(two, one) == {b"f": b"theirs"}
