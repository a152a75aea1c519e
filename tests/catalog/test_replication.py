import random
from contextlib import closing, suppress
from itertools import pairwise

import apsw
import pytest

from bvfs.catalog import replication
from bvfs.catalog.replication import LOCAL_TABLES, TABLES, Batch, apply_batch
from bvfs.catalog.rows import Rows
from bvfs.catalog.sqlite.connection import create_catalog
from bvfs.catalog.tables import chunks, counters
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT
from bvfs.model.operations import DropSnapshot, Fork, Purge, SetAttrs, SetXattr, TakeSnapshot, Twins
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.model.units import DAY
from bvfs.namespace.labels.labels import tagging
from bvfs.namespace.rules import tree_rules
from tests.catalogs import TESTER, replicated_rows
from tests.mounts import SEED


@pytest.fixture
def copy(tmp_path):
    create_catalog(tmp_path / "copy.db")
    with closing(apsw.Connection(str(tmp_path / "copy.db"))) as connection:
        connection.execute("BEGIN")
        yield Rows(connection)


def test_every_table_and_column_is_replicated_or_declared_local(tree):
    tables = {
        name for (name,) in tree.rows.query("SELECT name FROM sqlite_schema WHERE type = 'table'")
    }
    assert tables == {*TABLES, *LOCAL_TABLES}
    for name, table in TABLES.items():
        found = tree.rows.query("SELECT name, pk FROM pragma_table_info(?)", name)
        assert {column for column, _ in found} == set(table.columns.split(", "))
        implied = {"until"} if table.kind is replication.TableKind.PAST else set()
        assert {column for column, key in found if key} == {*table.key.split(", "), *implied}


def change_at_random(tree, chance):
    path, other = (b"/%d" % chance.randrange(6) for _ in range(2))
    if (node := tree.node(path)) is None:
        return tree.write(path, chance.randbytes(9))
    now, name = tree.now(), f"s{chance.randrange(3)}"
    twins = ((node.id, chance.randbytes(16)),)
    steps = [
        lambda: tree.write(path, chance.randbytes(9)),
        lambda: tree.remove(path),
        lambda: tree.move(path, other),
        lambda: tree.link(path, other),
        lambda: tree.apply([SetAttrs(now, node.id, mode=mode) for mode in (0o600, 0o640)]),
        lambda: tree.apply([SetXattr(now, node.id, b"user.a", chance.choice([b"1", b"2", None]))]),
        lambda: tree.apply([chance.choice([TakeSnapshot, DropSnapshot])(now, name)]),
        lambda: tree.apply([tagging(now, node.id, name, present=chance.random() < 0.7)]),
        lambda: tree.apply([Twins(now, node.id, twins)]),
        lambda: (tree.remove(path), tree.apply([Purge(now, (node.id,))])),
        lambda: tree.catalog.run(chunks.add_pages, {chance.randbytes(32): b"page"}),
    ]
    with suppress(BvfsError):
        chance.choice(steps)()
    return tree.write(b"/last", chance.randbytes(9))


def test_batches_read_later_rebuild_each_moment_in_any_order(tree, copy, monkeypatch):
    monkeypatch.setattr(replication, "BATCH_ROWS", 3)
    chance, moments = random.Random(SEED), [(0, -1, None, None)]
    tree.mkdir(b"/fork")
    tree.apply([Fork(tree.now(), tree.node(b"/fork").id, tree.node(b"/").id, "fork")])
    for turn in range(25):
        monkeypatch.setattr("time.time_ns", lambda back=turn % 5 == 4: tree.time - back * DAY)
        for _ in range(chance.randrange(1, 20)):
            change_at_random(tree, chance)
        tree.catalog.run(tree_rules.apply, SetAttrs(tree.now(), ROOT), TESTER, 0)  # A latecomer.
        tree.catalog.commit()
        tree.ship()
        serial = counters.value(tree.rows, counters.SERIAL)
        small = replication.small_tables(tree.rows)
        moments.append((tree.rows.head(), serial, small, replicated_rows(tree.rows)))
    for (after, old_serial, _, _), (upto, serial, small, expected) in pairwise(moments):
        batches = 2 * [
            *replication.changed_rows(tree.rows, after, upto),
            *replication.added_packs(tree.rows, old_serial, serial),
            *small,
        ]
        chance.shuffle(batches)
        for batch in batches:
            apply_batch(copy.database, Batch(*from_bytes(to_bytes(batch))))
        assert replicated_rows(copy) == expected
    only_in_checkpoints = "gap", "torn", "numbering", "heir"
    assert all(expected[name] for name in TABLES if name not in ("snapshot", *only_in_checkpoints))


def test_each_page_is_a_seek_with_no_sorting(tree, monkeypatch):
    monkeypatch.setattr(replication, "BATCH_ROWS", 1)
    chance, plans = random.Random(SEED), set()
    for _ in range(100):
        change_at_random(tree, chance)

    class Explained(Rows):
        def query(self, sql, *bindings):
            plans.update(row[3] for row in super().query(f"EXPLAIN QUERY PLAN {sql}", *bindings))
            return super().query(sql, *bindings)

    tree.rows.flush()
    rows = Explained(tree.rows.database)
    assert list(replication.changed_rows(rows, 1, tree.rows.head()))
    assert list(replication.added_packs(rows, -1, 1000))
    assert [plan for plan in plans if not (plan.startswith("SEARCH") and ">" in plan)] == []


@pytest.mark.parametrize("table, column", [("spool", "node"), ("page", "id) --"), ("page", "seq")])
def test_a_batch_of_nonsense_is_refused(copy, table, column):
    with pytest.raises(ValueError):
        apply_batch(copy.database, Batch(table, [column], [(b"",)]))
