"""A rebase that comes while a file is being opened, or waits to be saved."""

import os

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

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
            await two.files.release(await two.files.open(node, os.O_WRONLY | os.O_TRUNC, "tester"))
        else:
            await two.files.truncate(node, 0, "tester")

    monkeypatch.setattr(two.files, "_resize", after_the_pull)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(empty)
        await wait_all_tasks_blocked()
        await two.pull()
        pulled.set()
    tree = await converge(two, one)
    assert tree.pop(b"f") == b"theirs" and list(tree.values()) == [b""]
    assert not two.vault.spools.open_files.by_node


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
    assert not two.vault.spools.open_files.by_node
