"""An undo on a replica needs no server, and is settled like any other work."""

import pytest

from bvfs.model.errors import BvfsError
from tests.replicas import converge
from tests.undoing import activity, undo_on


async def test_another_devices_activity_is_undone_offline_and_without_its_bytes(pair):
    one, two = pair
    await one.mkdir(b"/d")
    for name in b"/d/a", b"/d/b", b"/c":
        await one.write(name, name)
    before = await converge(one, two)
    with activity(one) as by:
        await one.save(b"/c", b"spoilt", "vim")
        await one.remove(b"/d/a")
        await one.move(b"/d", b"/e")
        await one.write(b"/junk", b"junk")
        await one.write(b"/unseen", b"never fetched")
    await one.sync()
    await two.sync()
    two.network.offline = True
    await undo_on(two, by)
    await one.write(b"/e/b", b"meanwhile")
    await one.write(b"/junk", b"wanted after all")
    await one.sync()
    two.network.offline = False
    wanted = before | {b"d/b": b"meanwhile", b"junk": b"wanted after all"}
    assert await converge(two, one) == wanted


async def test_unsent_work_is_undone_and_the_undo_is_undone_after_a_rebase(pair):
    one, two = pair
    await one.write(b"/a", b"first")
    await converge(one, two)
    with activity(one) as by:
        await one.save(b"/a", b"second", "word")
        await one.mkdir(b"/d")
    own = await undo_on(one, by)
    await two.write(b"/b", b"other")
    assert await converge(two, one) == {b"a": b"first", b"b": b"other"}
    await undo_on(one, own)
    assert await converge(one, two) == {b"a": b"second", b"b": b"other", b"d": None}


async def test_an_offline_undo_names_the_file_whose_bytes_it_lacks(pair):
    one, two = pair
    await one.write(b"/poem", b"one\n-\ntwo\n")
    with activity(one) as by:
        await one.write(b"/poem", b"1\n-\ntwo\n")
    await one.write(b"/poem", b"1\n-\n2\n")
    await one.sync()
    await two.sync()
    two.network.offline = True
    with pytest.raises(BvfsError, match="needs bytes of /poem that cannot be read"):
        await undo_on(two, by)
    two.network.offline = False
