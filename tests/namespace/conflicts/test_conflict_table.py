"""Each row of the conflict table, settled by the server, and by a replica that pulls first."""

import itertools
import re
import time

import pytest

from bvfs.model.operations import SetAttrs
from bvfs.namespace import paths
from bvfs.namespace.conflicts import aliases
from tests.replicas import SAVES, converge

TIME = rb" \d{4}-\d\d-\d\d \d{6}"


@pytest.fixture(params=["on the server", "in a rebase"])
def meet(request, pair):
    """Lets `one` reach the server first. Gives the tree, with no times in its conflict names."""

    async def meet():
        one, two = pair
        await one.sync()
        if request.param == "in a rebase":
            await two.commits.settle(open_files=False)
            await two.pull()
        return {re.sub(TIME, b"", path): data for path, data in (await converge(one, two)).items()}

    return meet


async def share(pair, *names):
    one, two = pair
    for name in names:
        await (one.mkdir(name[:-1]) if name.endswith(b"/") else one.write(name, b"old"))
    await converge(one, two)
    return pair


def without_backups(tree):
    return {path: data for path, data in tree.items() if not path.endswith(b"~")}


WAYS = {f"{a}-{b}".encode(): (a, b) for a, b in itertools.product(SAVES, repeat=2)}


async def test_the_first_save_keeps_the_name_in_any_editors_way(pair, meet):
    one, two = await share(pair, *(b"/%s.txt" % name for name in WAYS))
    expected = {}
    for name, (first, second) in WAYS.items():
        await one.save(b"/%s.txt" % name, b"first", first)
        await two.save(b"/%s.txt" % name, b"second", second)
        expected |= {name + b".txt": b"first", name + b" (conflict two).txt": b"second"}
    assert without_backups(await meet()) == expected
    assert one.vault.status()["conflicts"] == two.vault.status()["conflicts"] == len(WAYS)


async def test_saving_the_same_bytes_leaves_one_file_that_both_can_go_on_with(pair, meet):
    one, two = await share(pair, *(b"/" + name for name in WAYS))
    for name, (first, second) in WAYS.items():
        await one.save(b"/" + name, b"same", first)
        await two.save(b"/" + name, b"same", second)
    await one.write(b"/new", b"same")
    await two.write(b"/new", b"same")
    await two.write(b"/new", b"more")
    assert without_backups(await meet()) == {**dict.fromkeys(WAYS, b"same"), b"new": b"more"}


async def test_an_edit_that_was_undone_leaves_no_conflict_copy(pair, meet):
    one, two = await share(pair, *(b"/" + name for name in WAYS), b"/again")
    for name, (first, second) in WAYS.items():
        await one.save(b"/" + name, b"first", first)
        for data in b"tried", b"old":
            await two.save(b"/" + name, data, second)
    await one.write(b"/again", b"first")
    for data in b"tried", b"old", b"last":
        await two.write(b"/again", data)
    expected = dict.fromkeys([*WAYS, b"again"], b"first") | {b"again (conflict two)": b"last"}
    assert without_backups(await meet()) == expected


async def test_a_new_file_that_is_saved_with_its_first_bytes_stays(pair, meet):
    one, two = pair
    expected = {}
    for way in SAVES:
        name = way.encode()
        await one.write(b"/" + name, b"first")
        await two.write(b"/draft", b"second")
        await two.move(b"/draft", b"/" + name)
        for data in b"tried", b"second":
            await two.save(b"/" + name, data, way)
        expected |= {name: b"first", name + b" (conflict two)": b"second"}
    assert without_backups(await meet()) == expected


@pytest.mark.parametrize("editor", [0, 1])
async def test_an_edit_in_any_editors_way_wins_over_an_emptying(pair, meet, editor):
    await share(pair, *(b"/" + way.encode() for way in SAVES))
    for way in SAVES:
        await pair[editor].save(b"/" + way.encode(), b"edit", way)
        await pair[1 - editor].write(b"/" + way.encode(), b"")
    assert without_backups(await meet()) == {way.encode(): b"edit" for way in SAVES}


async def test_what_follows_an_emptying_that_lost_is_kept(pair, meet):
    one, two = await share(pair, *(b"/" + way.encode() for way in SAVES))
    expected = {}
    for way in SAVES:
        for data in b"", b"earlier", b"seen":
            await one.write(b"/" + way.encode(), data)
    await converge(one, two)
    for way in SAVES:
        name = way.encode()
        await one.write(b"/" + name, b"first")
        await two.write(b"/" + name, b"")
        await two.save(b"/" + name, b"earlier", way)
        expected |= {name: b"first", name + b" (conflict two)": b"earlier"}
    assert without_backups(await meet()) == expected


async def test_many_saves_make_one_conflict_copy(pair, meet, monkeypatch):
    monkeypatch.setattr("bvfs.protocol.wire.PUSH_OPERATIONS", 37)
    one, two = await share(pair, *(b"/" + way.encode() for way in SAVES))
    expected = {}
    for way in SAVES:
        name = way.encode()
        await one.write(b"/" + name, b"first")
        for count in range(50):
            await two.save(b"/" + name, b"save %d" % count, way)
        expected |= {name: b"first", name + b" (conflict two)": b"save 49"}
    assert without_backups(await meet()) == expected


@pytest.mark.parametrize("editor", [0, 1])
async def test_an_edit_wins_over_a_delete_and_its_folders_come_back(pair, meet, editor):
    files = {b"/a/b/" + way.encode(): way for way in SAVES}
    await share(pair, b"/a/", b"/a/b/", b"/a/untouched", *files)
    for path, way in files.items():
        await pair[editor].save(path, b"edited", way)
    for path in *files, b"/a/untouched", b"/a/b", b"/a":
        await pair[1 - editor].remove(path)
    expected = {b"a": None, b"a/b": None, **{path[1:]: b"edited" for path in files}}
    assert without_backups(await meet()) == expected


@pytest.mark.parametrize("editor", [0, 1])
async def test_an_edit_survives_under_the_name_that_it_was_edited_at(pair, meet, editor):
    await share(pair, *(b"/" + way.encode() for way in SAVES))
    for way in SAVES:
        await pair[editor].save(b"/" + way.encode(), b"edited", way)
        await pair[1 - editor].move(b"/" + way.encode(), b"/g")
        await pair[1 - editor].move(b"/g", b"/h")
        await pair[1 - editor].remove(b"/h")
    assert without_backups(await meet()) == {way.encode(): b"edited" for way in SAVES}


async def test_a_mode_goes_to_the_file_that_another_devices_save_put_in_place(pair, meet):
    names = {b"/" + way.encode(): way for way in SAVES if way != "emacs"}  # Its old file lives on.
    one, two = await share(pair, *names)
    for name, way in names.items():
        await one.save(name, b"edited", way)
        await two.apply(SetAttrs(time.time_ns(), two.node(name).id, mode=0o755))
    assert set((await meet()).values()) == {b"edited"}
    assert {one.node(name).mode & 0o777 for name in names} == {0o755}


async def test_a_save_does_not_follow_its_own_backup_by_a_hard_link(pair, meet):
    one, two = await share(pair, *(b"/" + way.encode() for way in SAVES))
    expected = {}
    for way in SAVES:
        name = way.encode()
        await one.save(b"/" + name, b"first", way)
        await two.names.link(two.node(b"/" + name).id, *paths.place(two.rows, b"/backup"), two.by)
        await two.save(b"/" + name, b"second", "sed")
        await two.remove(b"/backup")
        expected |= {name: b"first", name + b" (conflict two)": b"second"}
    assert without_backups(await meet()) == expected


@pytest.mark.parametrize("editor", [0, 1])
async def test_a_rename_and_an_edit_both_apply(pair, meet, editor):
    await share(pair, b"/d/", *(b"/" + way.encode() for way in SAVES))
    for way in SAVES:
        await pair[editor].save(b"/" + way.encode(), b"edited", way)
        await pair[1 - editor].move(b"/" + way.encode(), b"/d/new " + way.encode())
    expected = {b"d": None, **{b"d/new " + way.encode(): b"edited" for way in SAVES}}
    assert without_backups(await meet()) == expected


@pytest.mark.parametrize("renamer", [0, 1])
async def test_a_delete_wins_over_a_rename(pair, meet, renamer):
    await share(pair, b"/f")
    node = pair[0].node(b"/f").id
    await pair[renamer].move(b"/f", b"/g")
    await pair[1 - renamer].remove(b"/f")
    assert await meet() == {}
    assert pair[1].rows.content(pair[1].rows.node(node)).size == len(b"old")


async def test_making_the_same_folder_gives_one_with_both_sets_of_children(pair, meet):
    for device, name in zip(pair, (b"x", b"y"), strict=True):
        await device.mkdir(b"/d")
        await device.mkdir(b"/d/e")
        await device.write(b"/d/e/" + name, name)
    inode = pair[1].node(b"/d/e").inode
    assert await meet() == {b"d": None, b"d/e": None, b"d/e/x": b"x", b"d/e/y": b"y"}
    assert pair[1].node(b"/d/e").inode == inode


async def test_the_later_to_take_a_name_gets_a_conflict_name(pair, meet):
    one, two = await share(pair, b"/moved", b"/folder/")
    for name in b"/a.txt", b"/b.d", b"/c", b"/d":
        await one.write(name, b"first")
    await two.write(b"/a.txt", b"second")
    await two.mkdir(b"/b.d")
    await two.write(b"/b.d/inside", b"inside")
    await two.move(b"/moved", b"/c")
    await two.move(b"/folder", b"/d")
    assert await meet() == {
        **dict.fromkeys([b"a.txt", b"b.d", b"c", b"d"], b"first"),
        b"a (conflict two).txt": b"second",
        b"b.d (conflict two)": None,
        b"b.d (conflict two)/inside": b"inside",
        b"c (conflict two)": b"old",
        b"d (conflict two)": None,
    }


async def test_the_later_rename_and_the_later_attribute_win(pair, meet):
    await share(pair, b"/f")
    node = pair[0].node(b"/f").id
    for device, name in zip(pair, (b"first", b"second"), strict=True):
        await device.move(b"/f", b"/" + name)
        await device.names.set_xattr(node, b"user.by", name, device.by)
    assert await meet() == {b"second": b"old"}
    assert pair[0].rows.xattrs(pair[0].rows.node(node)) == {b"user.by": b"second"}


async def test_of_two_folders_moved_into_each_other_the_later_stays(pair, meet):
    one, two = await share(pair, b"/a/", b"/b/")
    await one.move(b"/a", b"/b/a")
    await two.move(b"/b", b"/a/b")
    assert await meet() == {b"b": None, b"b/a": None}


async def test_removing_one_hard_link_twice_leaves_the_other(pair, meet):
    one, two = await share(pair, b"/a")
    await one.names.link(one.node(b"/a").id, *paths.place(one.rows, b"/b"), one.by)
    await converge(one, two)
    await one.remove(b"/a")
    await two.remove(b"/a")
    assert await meet() == {b"b": b"old"}


def test_a_conflict_name_fits_and_stays_text():
    first, second = itertools.islice(aliases.conflict_names("é".encode() * 125 + b".md", "d", 0), 2)
    assert first.decode().endswith("é (conflict d 1970-01-01 000000).md")
    assert second.decode().endswith("é (conflict d 1970-01-01 000000 2).md")
    assert max(len(first), len(second)) <= 255
