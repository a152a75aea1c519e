import random
import stat
from contextlib import closing, suppress

import pytest

from bvfs.catalog import transaction
from bvfs.catalog.rows import Rows
from bvfs.catalog.sqlite.connection import CatalogReader
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NOW, ROOT, new_id
from bvfs.model.operations import Link, Make, Rename, Save, SetAttrs, SetXattr, Unlink
from bvfs.namespace import paths
from bvfs.namespace.rules import tree_rules
from tests.catalogs import TESTER


def picture(rows, seq=NOW):
    """What never changes in place: names, nodes, versions and extended attributes."""
    everything = paths.walk(rows, rows.node(ROOT, seq), seq)
    return {path: (node.id, node.version, rows.xattrs(node, seq)) for path, node in everything}


def any_operation(tree, dice):
    time, name = tree.now(), dice.choice([b"a", b"b", b"c"])
    nodes = list(paths.walk(tree.rows, tree.rows.node(ROOT)))
    folder = dice.choice([node for _, node in nodes if node.is_folder]).id
    path, node = dice.choice(nodes)
    place = paths.place(tree.rows, b"/" + path) if path else (ROOT, b"none")
    other = tree.rows.entry(folder, name)
    return dice.choice(
        [
            Make(time, new_id(), folder, name, stat.S_IFDIR, 0, 0),
            Make(time, new_id(), folder, name, stat.S_IFREG, 0, 0),
            Link(time, node.id, folder, name),
            Unlink(time, node.id, *place),
            Rename(time, node.id, *place, folder, name, other and other.node, dice.random() < 0.3),
            SetAttrs(time, node.id, mode=dice.randrange(0o777)),
            SetXattr(time, node.id, b"user.a", dice.choice([None, name])),
            Save(time, node.id, node.version, tree.store(name), time),
        ]
    )


@pytest.mark.parametrize("seed", range(4))
def test_every_moment_reads_back_however_changes_fall_into_commits(tree, tmp_path, seed):
    dice, seen = random.Random(seed), {}
    for _ in range(300):
        with suppress(BvfsError):
            tree.catalog.run(tree_rules.apply, any_operation(tree, dice), TESTER)
        seen[tree.rows.head()] = picture(tree.rows)
        if dice.random() < 0.1:
            tree.catalog.commit()
    tree.catalog.commit()
    with closing(CatalogReader(tmp_path / "catalog.db")) as reader:
        assert {seq: picture(reader, seq) for seq in seen} == seen
    assert len(seen) > 100
    assert tree.check() == []


def test_one_batch_may_open_and_close_a_name_many_times(tree):
    operations = []
    for _ in range(300):
        node = new_id()
        operations.append(Make(tree.now(), node, ROOT, b"lock", stat.S_IFREG, 0, 0))
        operations.append(Unlink(tree.now(), node, ROOT, b"lock"))
    tree.apply(operations)
    assert [tree.node(b"/lock", seq) is None for seq in range(2, 602)] == [False, True] * 300
    assert tree.check() == []


def test_a_mode_changes_in_place_only_within_the_commit_that_opened_its_row(tree):
    node = new_id()
    made = Make(tree.now(), node, ROOT, b"a", stat.S_IFREG | 0o600, 0, 0)
    first = tree.apply([made, SetAttrs(tree.now(), node, mode=0o640)])
    tree.apply([SetAttrs(tree.now(), node, mode=0o644)])
    modes = [stat.S_IMODE(tree.rows.node(node, seq).mode) for seq in (first - 1, first, NOW)]
    assert modes == [0o640, 0o640, 0o644]


def test_trimming_the_caches_loses_no_change(tree):
    for number in range(50):
        made = Make(tree.now(), new_id(), ROOT, b"%d" % number, stat.S_IFDIR, 0, 0)
        tree.catalog.run(tree_rules.apply, made, TESTER)
        tree.rows.trim(4)
    assert tree.node(b"/").links == 52
    assert tree.check() == []


@pytest.mark.parametrize("seed", range(4))
def test_sweeping_between_changes_that_are_not_yet_written_loses_none(tree, seed):
    dice, live = random.Random(seed), {}
    names, nodes = [b"a", b"b", b"c"], set()
    for _ in range(400):
        if (name := dice.choice(names)) in live:
            operation = Unlink(tree.now(), live.pop(name), ROOT, name)
        else:
            live[name] = new_id()
            operation = Make(tree.now(), live[name], ROOT, name, stat.S_IFREG, 0, 0)
        nodes.add(operation.node)
        tree.catalog.run(tree_rules.apply, operation, TESTER)
        if dice.random() < 0.2:
            tree.catalog.commit()
        tree.rows._sweep()
        assert {n: e.node for n in names if (e := tree.rows.entry(ROOT, n))} == live
        assert {node for node in nodes if tree.rows.node(node).links} == set(live.values())
    assert tree.check() == []


def test_names_and_nodes_that_are_gone_do_not_fill_the_caches(tree, monkeypatch):
    monkeypatch.setattr(transaction, "_SPARE_ROWS", 10)
    tree.rows.reload()
    for number in range(200):
        node, name = new_id(), b"%d" % number
        made = Make(tree.now(), node, ROOT, name, stat.S_IFREG, 0, 0)
        tree.apply([made, Unlink(tree.now(), node, ROOT, name)])
        assert tree.rows.entry(ROOT, b"absent " + name) is None
        tree.rows.trim()
        assert len(tree.rows._nodes) + len(tree.rows._entries) <= 12


def test_trimming_leaves_a_torn_transaction_to_its_replay(tree):
    tree.catalog.run(
        tree_rules.apply, Make(tree.now(), new_id(), ROOT, b"a", stat.S_IFDIR, 0, 0), TESTER
    )
    tree.rows.database.execute("ROLLBACK")  # As SQLite does on a full disk.
    tree.rows.trim(0)
    assert tree.rows.entry(ROOT, b"a")
    tree.catalog.commit()
    assert tree.check() == []


@pytest.mark.parametrize("time", [-1, -(2**63) * 10**9, (2**63 - 1) * 10**9 + 999_999_999])
def test_times_are_exact_over_the_kernels_range(tree, time):
    tree.apply([SetAttrs(tree.now(), ROOT, atime=time, mtime=time)])
    tree.rows.reload()
    assert (tree.node(b"/").atime, tree.node(b"/").mtime) == (time, time)


@pytest.mark.parametrize("seed", range(3))
def test_remembered_listings_and_parents_are_those_in_the_database(tree, seed):
    dice, stored = random.Random(seed), Rows(tree.rows.database)
    for _ in range(200):
        with suppress(BvfsError):
            tree.catalog.run(tree_rules.apply, any_operation(tree, dice), TESTER)
        if dice.random() < 0.1:
            tree.rows.trim(dice.randrange(20))
        folders = [node.id for _, node in paths.walk(tree.rows, tree.node(b"/")) if node.is_folder]
        page = dice.choice([b"", b"a", b"bb"]), dice.randint(1, 4)
        seen = [(tree.rows.listing(f, *page), tree.rows.parent_of(f)) for f in folders]
        tree.rows.flush()
        assert seen == [(stored.listing(f, *page), stored.parent_of(f)) for f in folders]


def test_listings_of_many_links_to_few_files_are_trimmed(tree):
    file, folders = new_id(), [new_id() for _ in range(10)]
    operations = [Make(tree.now(), file, ROOT, b"file", stat.S_IFREG, 0, 0)]
    for folder in folders:
        operations.append(Make(tree.now(), folder, ROOT, folder.hex().encode(), stat.S_IFDIR, 0, 0))
        operations += [Link(tree.now(), file, folder, b"%d" % name) for name in range(30)]
    tree.apply(operations)
    tree.rows.reload()
    for folder in folders:
        assert len(tree.rows.listing(folder)) == 30
        tree.rows.trim(50)
        assert sum(map(len, tree.rows._listed.values())) <= 50


@pytest.mark.parametrize("seed", range(4))
def test_names_in_new_folders_are_those_in_the_database(tree, seed):
    dice = random.Random(seed)
    for _ in range(150):
        with suppress(BvfsError):
            tree.catalog.run(tree_rules.apply, any_operation(tree, dice), TESTER)
        if dice.random() < 0.2:
            tree.rows.trim(dice.randrange(20))
        folders = [n.id for _, n in paths.walk(tree.rows, tree.rows.node(ROOT)) if n.is_folder]
        folder, stored = dice.choice(folders), Rows(tree.rows.database)
        tree.rows.flush()
        for name in b"a", b"b", b"c":
            assert tree.rows.entry(folder, name) == stored.entry(folder, name)
