import stat
from contextlib import closing

import apsw
import pytest

from bvfs.catalog.sqlite import schema
from bvfs.catalog.sqlite.connection import Catalog, CatalogReader, filling_catalog
from bvfs.model.errors import BvfsError, DiskFull, NewerFormat
from bvfs.model.ids import ROOT, new_id
from bvfs.model.operations import Make
from bvfs.namespace import paths
from bvfs.namespace.rules import tree_rules
from tests.catalogs import TESTER

OPENERS = [CatalogReader, lambda path: Catalog(path, b"device")]


def making(tree, name, **fields):
    return Make(tree.now(), new_id(), ROOT, name, stat.S_IFREG | 0o644, 0, 0, **fields)


def names(rows):
    return [name for name, _ in paths.children(rows, ROOT)]


def test_a_reader_sees_only_what_is_committed(tree, tmp_path):
    with closing(CatalogReader(tmp_path / "catalog.db")) as reader:
        tree.catalog.run(tree_rules.apply, making(tree, b"a"), TESTER)
        assert (names(tree.rows), names(reader)) == ([b"a"], [])
        tree.catalog.commit()
        assert names(reader) == [b"a"]


def test_a_steady_reader_sees_one_commit_throughout(tree, tmp_path):
    with closing(CatalogReader(tmp_path / "catalog.db")) as reader, reader.steady():
        before = reader.head()
        tree.mkdir(b"/a")
        assert reader.head() == before


def test_atomic_a_step_that_fails_half_way_leaves_nothing_and_loses_nothing(tree):
    def half(tx):
        tree_rules.apply(tx, making(tree, b"half"), TESTER)
        tx.flush()
        raise RuntimeError

    tree.catalog.run(tree_rules.apply, making(tree, b"before"), TESTER)
    with pytest.raises(RuntimeError):
        tree.catalog.run(half)
    tree.apply([making(tree, b"after")])
    assert names(tree.rows) == [b"after", b"before"]
    assert tree.check() == []


def test_steps_outlast_a_full_disk(tree):
    database = tree.rows.database
    for number in range(100):
        tree.catalog.run(tree_rules.apply, making(tree, b"%0200d" % number), TESTER)
    database.pragma("max_page_count", database.pragma("page_count"))
    with pytest.raises(DiskFull):
        tree.catalog.commit()
    database.pragma("max_page_count", 1_000_000)
    tree.catalog.commit()
    assert len(names(tree.rows)) == 100
    assert tree.check() == []


def test_seqs_and_inode_numbers_go_on_after_reopening(tree, tmp_path):
    tree.mkdir(b"/a")
    tree.catalog.close()
    tree.catalog = Catalog(tmp_path / "catalog.db", b"device")
    tree.rows = tree.catalog.tx
    assert tree.mkdir(b"/b") == 3
    assert [tree.node(path).inode for path in (b"/", b"/a", b"/b")] == [1, 2, 3]


@pytest.mark.parametrize("open_catalog", OPENERS)
def test_a_newer_catalog_is_refused_by_name(tmp_path, open_catalog):
    with closing(apsw.Connection(str(tmp_path / "new.db"))) as connection:
        connection.pragma("user_version", len(schema.MIGRATIONS) + 1)
    with pytest.raises(NewerFormat, match=r"new\.db comes from a newer release"):
        open_catalog(tmp_path / "new.db")


@pytest.mark.parametrize("open_catalog", OPENERS)
@pytest.mark.parametrize("data", [None, b"", b"not a database" * 100])
def test_a_file_that_is_no_catalog_is_refused_and_left_alone(tmp_path, open_catalog, data):
    path = tmp_path / "catalog.db"
    if data is not None:
        path.write_bytes(data)
    with pytest.raises(BvfsError, match="cannot be used"):
        open_catalog(path)
    assert (path.read_bytes() if path.exists() else None) == data


@pytest.mark.parametrize("part", ["main", "temp"])
def test_filling_a_catalog_on_a_full_disk_says_so_and_leaves_nothing(tmp_path, part):
    rows = ((b"%32d" % number,) for number in range(5000))
    with pytest.raises(BvfsError, match="or the temporary folder, is full"):  # noqa: SIM117
        with filling_catalog(tmp_path / "new.db", 1) as database:
            list(database.execute(f"PRAGMA {part}.max_page_count = 10"))
            database.executemany("INSERT INTO chunk VALUES (?, x'00', 0, 1, 1, 0, 0)", rows)
    assert list(tmp_path.iterdir()) == []
