import shutil
from contextlib import asynccontextmanager

import pytest
import trio

from bvfs.model.errors import BvfsError
from bvfs.model.packing import to_bytes
from bvfs.vault.read import pins as pinning
from tests.mounts import KIB, MIB, noise
from tests.vaults import driving


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def opened(tmp_path, store):
    """Opens a vault with no cache, so that only pins keep anything."""
    return lambda: driving(tmp_path / "vault", store=store.as_uri(), cache_size=0)


@pytest.fixture
def kept(opened):
    """The content of each of these files that can be read without the store."""

    async def read(*names):
        found = {}
        async with opened() as vault:
            for name in names:
                runs = list(vault.parts.reader.runs(vault.rows.content(vault.node(name))))
                if (data := await vault.vault.reading.at_hand(runs)) is not None:
                    found[name] = data
        return found

    return read


@asynccontextmanager
async def pinned_folder(opened):
    async with opened() as vault:
        await vault.mkdir(b"/in")
        await vault.write(b"/in/a", b"a")
        await vault.write(b"/out", b"out")
        await vault.vault.sync(None)
        await vault.remote.pins.pin(b"/in")
        yield vault


async def until(condition):
    with trio.fail_after(20):
        while not condition():
            await trio.sleep(0.05)


async def test_a_pin_keeps_its_tree_and_no_more(opened, kept):
    async with pinned_folder(opened):
        pass
    assert await kept(b"/in/a", b"/out") == {b"/in/a": b"a"}


async def test_new_content_under_a_pin_stays(opened, kept):
    data = noise(1, 9 * MIB)
    async with pinned_folder(opened) as vault:
        await vault.mkdir(b"/in/deep")
        await vault.write(b"/in/deep/new", data)
        await vault.append(b"/in/a", b"b")
    assert await kept(b"/in/deep/new", b"/in/a") == {b"/in/deep/new": data, b"/in/a": b"ab"}


async def test_what_is_moved_under_a_pin_is_fetched(opened, kept, tmp_path):
    async with pinned_folder(opened) as vault:
        await vault.mkdir(b"/far")
        await vault.write(b"/far/file", b"far")
        await vault.vault.sync(None)
    async with opened() as vault:
        await vault.vault.sync(None)
        await vault.move(b"/far", b"/in/far")
        await until(lambda: vault.parts.packs.pinned.holds(vault.parts.packs.coding.digest(b"far")))
    assert await kept(b"/in/far/file") == {b"/in/far/file": b"far"}


async def test_a_pin_follows_the_name_through_saves_and_the_file_through_renames(opened, kept):
    async with opened() as vault:
        await vault.write(b"/notes", b"1")
        await vault.settle()
        await vault.remote.pins.pin(b"/notes")
        await vault.move(b"/notes", b"/notes~")
        await vault.vault.sync(None)
        await vault.write(b"/notes", b"2")
    assert (await kept(b"/notes")) == {b"/notes": b"2"}
    async with opened() as vault:
        await vault.move(b"/notes", b"/renamed")
        await vault.vault.sync(None)
        await vault.write(b"/draft", b"3")
        await vault.move(b"/draft", b"/renamed")
    assert await kept(b"/renamed", b"/notes~") == {b"/renamed": b"3"}


async def test_unpinning_frees_all_but_what_other_pins_need(opened, kept):
    async with pinned_folder(opened) as vault:
        with pytest.raises(BvfsError, match="kept by the pin on /in"):
            await vault.remote.pins.unpin(b"/in/a")
        await vault.remote.pins.pin(b"/out")
        assert await vault.remote.pins.unpin(b"/in") == [b"/out"]
    assert await kept(b"/in/a", b"/out") == {b"/out": b"out"}


async def test_a_damaged_pinned_chunk_is_fetched_again(opened, tmp_path):
    async with pinned_folder(opened):
        (path,) = (tmp_path / "vault/pinned").iterdir()
    path.write_bytes(b"b")
    async with opened() as vault:
        assert await vault.read(b"/in/a") == b"a"
        await until(lambda: path.exists() and path.read_bytes() == b"a")


async def test_a_lost_pack_is_reported_and_the_rest_is_kept(opened, kept, store):
    async with opened() as vault:
        await vault.write(b"/lost", noise(1, KIB))
        await vault.vault.sync(None)
        (pack,) = (path for path in (store / "packs").rglob("*") if path.is_file())
        shutil.move(pack, store.parent / "pack")
        await vault.write(b"/sound", b"sound")
        await vault.vault.sync(None)
        with pytest.raises(BvfsError, match="missing from the store"):
            await vault.remote.pins.pin(b"/")
    assert await kept(b"/lost", b"/sound") == {b"/sound": b"sound"}


async def test_a_pin_that_is_given_up_at_once_is_still_fetched(opened, kept, monkeypatch):
    async with pinned_folder(opened) as vault:
        pins = vault.remote.pins
        save = pinning.save_pins

        def save_and_give_up(*arguments):
            save(*arguments)
            trio.from_thread.run_sync(waiting.cancel)

        with monkeypatch.context() as patch, trio.CancelScope() as waiting:
            patch.setattr(pinning, "save_pins", save_and_give_up)
            await pins.pin(b"/out")
        assert waiting.cancelled_caught
        (run,) = vault.parts.reader.runs(vault.rows.content(vault.node(b"/out")))
        await until(lambda: not vault.parts.packs.pinned.lacking([run.chunk]))
    assert await kept(b"/out") == {b"/out": b"out"}


@pytest.mark.parametrize("pins", [[b"abc"], [[1, 2, 3]], [["/a", "/a", bytes(16)]], 7])
def test_a_list_of_pins_of_another_shape_is_named_as_damaged(tmp_path, pins):
    (tmp_path / "pins").write_bytes(to_bytes(pins))
    with pytest.raises(BvfsError, match="is damaged"):
        pinning.load_pins(tmp_path / "pins")
