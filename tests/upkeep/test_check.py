import os
import stat

import pytest

from bvfs.catalog.tables import chunks
from bvfs.content import manifest
from bvfs.content.pack import pack_key
from bvfs.model.ids import LIVE
from bvfs.model.operations import Save, SetXattr
from bvfs.model.records import Content


@pytest.fixture
def filled(tree):
    tree.mkdir(b"/a")
    tree.mkdir(b"/a/b")
    tree.write(b"/a/b/file", b"first")
    tree.write(b"/a/b/file", b"second")
    tree.link(b"/a/b/file", b"/twin")
    tree.write(b"/gone", b"deleted")
    tree.remove(b"/gone")
    tree.write(b"/other", b"other")
    tree.make(b"/link", stat.S_IFLNK | 0o777, target=b"other")
    for value in b"1", b"2":
        tree.apply([SetXattr(tree.now(), tree.node(b"/other").id, b"user.a", value)])
    return tree


def location(tree, data):
    return chunks.locate(tree.rows, tree.coding.digest(data))[0]


def pack_path(tree, pack):
    open_pack = tree.packs.outbox / pack.hex()
    return open_pack if open_pack.exists() else tree.packs.store.path(pack_key(pack))


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def spoil(tree, data):
    copy = location(tree, data)
    flip(pack_path(tree, copy.pack), copy.offset)


def named(problems):
    return {(problem.path, problem.seq is not None) for problem in problems if problem.path}


def test_a_sound_vault_has_no_problems_before_or_after_its_pack_is_stored(filled):
    assert filled.check() == []
    filled.ship()
    assert filled.check() == []


FILE = "(SELECT node FROM entry WHERE name = CAST('file' AS BLOB))"
A = "(SELECT node FROM entry WHERE name = CAST('a' AS BLOB))"
B = "(SELECT node FROM entry WHERE name = CAST('b' AS BLOB))"


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("DELETE FROM change WHERE seq = 3", "before @4 is missing"),
        ("DELETE FROM change WHERE seq = 1", "before @2 is missing"),
        ("DELETE FROM change WHERE seq > 5", "outside the journal"),
        ("UPDATE change SET time = 0 WHERE seq = 3", "@3 has an earlier time"),
        ("DELETE FROM activity", "@1 names no activity"),
        ("UPDATE activity SET seq = 2", "@1 names no activity"),
        ("INSERT INTO activity (seq, id, program) VALUES (999, 7, '')", "@999, which is no change"),
        ("DELETE FROM node WHERE id = zeroblob(16)", "top folder is missing"),
        (f"UPDATE node SET since = 4 WHERE id = {FILE} AND until = {LIVE}", "rows overlap"),
        (f"DELETE FROM node WHERE id = {FILE} AND version = 1", "past is missing"),
        (f"DELETE FROM node WHERE id = {FILE} AND until = {LIVE}", "past is missing"),
        (f"DELETE FROM node WHERE id = {FILE}", "no node"),
        (f"UPDATE node SET links = 1 WHERE id = {FILE}", "match its names"),
        (f"UPDATE node SET links = 2 WHERE id = {A}", "match its subfolders"),
        (f"UPDATE node SET links = 0 WHERE id = {B}", "is deleted"),
        (f"UPDATE entry SET parent = {FILE} WHERE name = CAST('link' AS BLOB)", "not a folder"),
        (f"UPDATE entry SET parent = {B} WHERE node = {A}", "cannot be reached"),
        (f"INSERT INTO entry VALUES ({B}, x'78', {LIVE}, 5, {A})", "more names"),
        (f"INSERT INTO entry VALUES (zeroblob(16), x'61', 5, 3, {B})", "names overlap"),
        ("UPDATE xattr SET since = 1", "attributes overlap"),
        ("DELETE FROM xattr", "count of extended attributes"),
        (f"DELETE FROM version WHERE node = {FILE} AND number = 1", "version of it is missing"),
        (f"UPDATE version SET number = 9 WHERE node = {FILE} AND number = 2", "does not know"),
        ("UPDATE version SET size = size + 1", "Its manifest has 5 bytes"),
        ("UPDATE version SET manifest = x'c1'", "manifest cannot be read"),
        ("DELETE FROM chunk", "missing from the catalog"),
        ("DELETE FROM pack", "holds chunks"),
        ("UPDATE chunk SET size = 1", "past the end"),
        ("UPDATE chunk SET position = position + 1", "index that disagrees"),
        ("INSERT INTO chunk SELECT id, x'01', 0, 1, size, 0, 0, x'' FROM chunk", "Pack 01 holds"),
    ],
)
def test_a_contradiction_in_the_catalog_is_found_without_reading_data(filled, damage, cause):
    filled.ship()
    filled.rows.write(damage)
    filled.rows.reload()
    assert any(cause in problem.cause for problem in filled.check(data=False))


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (b"first", {(b"/twin", True)}),
        (b"second", {(b"/a/b/file", False), (b"/twin", False)}),
        (b"deleted", {(b"/gone", True)}),
    ],
)
def test_a_flipped_bit_names_the_files_that_it_damages(filled, stored, data, expected):
    if stored:
        filled.ship()
    if data == b"first":
        filled.remove(b"/a/b/file")
    spoil(filled, data)
    assert filled.check(data=False) == []
    assert named(filled.check()) == expected


@pytest.mark.parametrize("stored", [False, True])
def test_a_pack_that_is_cut_short_damages_only_what_lay_after_the_cut(filled, stored):
    if stored:
        filled.ship()
    last = location(filled, b"other")
    os.truncate(pack_path(filled, last.pack), last.offset + 1)
    assert named(filled.check(data=False)) == named(filled.check()) == {(b"/other", False)}


@pytest.mark.parametrize("stored", [False, True])
def test_a_missing_pack_names_all_its_files(filled, stored):
    filled.ship()
    filled.write(b"/late", b"late")
    if stored:
        filled.ship()
    pack_path(filled, location(filled, b"late").pack).unlink()
    assert named(filled.check()) == {(b"/late", False)}


def test_a_damaged_index_is_reported_and_damages_no_file(filled):
    flip(pack_path(filled, filled.ship()), -60)
    [problem] = filled.check()
    assert "index" in problem.cause
    assert problem.path is None


def test_a_path_limits_the_content_that_is_checked(filled):
    spoil(filled, b"first")
    spoil(filled, b"deleted")
    assert filled.check(path=b"/other") == []
    assert named(filled.check(path=b"/gone")) == {(b"/gone", True)}
    assert len(named(filled.check(path=b"/a"))) == 1


def test_the_pages_of_a_long_manifest_are_verified(tree):
    pieces = [b"piece %d" % number for number in range(100)]
    runs = [manifest.Run(tree.store(piece).digest, 0, len(piece)) for piece in pieces]
    root, pages = manifest.build(runs, tree.coding.digest)
    tree.catalog.run(chunks.add_pages, pages)
    tree.write(b"/long", b"")
    size = sum(map(len, pieces))
    tree.apply([Save(tree.now(), tree.node(b"/long").id, 1, Content(root, size, size, None), None)])
    assert tree.check() == []
    spoil(tree, pieces[70])
    assert named(tree.check()) == named(tree.check(path=b"/long")) == {(b"/long", False)}


def test_each_chunk_is_read_once_however_many_files_share_it(tree, monkeypatch):
    for name in b"/a", b"/b", b"/c":
        tree.write(name, b"shared")
    decoded = []
    monkeypatch.setattr(tree.coding, "decode", lambda stored, _: decoded.append(stored))
    tree.check()
    assert decoded == [b"shared"]
