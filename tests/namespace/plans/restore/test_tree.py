import random
import stat
from collections import defaultdict
from contextlib import suppress

import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.operations import SetAttrs, SetXattr, loses_content
from bvfs.namespace import paths
from bvfs.namespace.history import trash, version_log
from bvfs.namespace.history.diff import Comparison, Side
from bvfs.namespace.plans.restore.plan import sparing
from bvfs.namespace.plans.restore.tree import moves_back
from bvfs.namespace.plans.restore.tree import plan as plan_restore
from tests.mounts import SCALE, SEED


def picture(tree, top, seq=None):
    """All that `rsync -aHX` would compare, and which paths are hard links of one another."""
    seq = seq or tree.rows.head()
    if (node := tree.node(top, seq)) is None:
        return None
    facts, links = {}, defaultdict(set)
    for path, n in paths.walk(tree.rows, node, seq):
        content = tree.rows.content(n).digest
        facts[path] = n.mode, n.uid, n.mtime, n.target, content, tree.rows.xattrs(n, seq)
        links[n.id].add(path)
    return facts, {frozenset(group) for group in links.values()}


def restore(tree, path, seq, cut=None, spared=()):
    wanted = tree.rows, path, Side(tree.node(path, seq), seq), sparing(spared), tree.now()
    tree.apply(list(moves_back(*wanted)))
    plan = plan_restore(*wanted).operations
    tree.apply(plan[: cut(len(plan))] if cut else plan)
    return plan


def random_change(tree, rng):
    everything = dict(paths.walk(tree.rows, tree.node(b"/")))
    folder = rng.choice([path for path, node in everything.items() if node.is_folder])
    new = b"/" + paths.join(folder, rng.choice([b"a", b"b", b"c", b"d"]))
    old = b"/" + rng.choice(list(everything))
    node = tree.node(old)
    changes = [
        lambda: tree.mkdir(new),
        lambda: tree.write(new, rng.randbytes(1)),
        lambda: tree.write(old, rng.randbytes(1)),
        lambda: tree.make(new, stat.S_IFLNK | 0o777, target=rng.choice([b"x", b"y"])),
        lambda: tree.link(old, new),
        lambda: tree.remove(old),
        lambda: tree.move(old, new),
        lambda: tree.move(old, new),
        lambda: tree.apply([SetAttrs(tree.now(), node.id, rng.randrange(0o777), rng.randrange(3))]),
        lambda: tree.apply([SetXattr(tree.now(), node.id, b"user.x", rng.choice([None, b"1"]))]),
    ]
    with suppress(BvfsError):
        rng.choice(changes)()


@pytest.mark.parametrize("seed", range(SEED, SEED + int(25 * SCALE)))
def test_any_moment_of_any_subtree_is_restored_even_if_cut_short(tree, seed):
    rng = random.Random(seed)
    for _ in range(20):
        for _ in range(rng.randrange(20)):
            random_change(tree, rng)
        seq = rng.randint(1, tree.rows.head())
        top = rng.choice([b"/", b"/", b"/a", b"/b"])
        wanted, before = picture(tree, top, seq), picture(tree, b"/")
        if rng.random() < 0.5:
            restore(tree, top, seq, cut=lambda length: rng.randint(0, length))
        restore(tree, top, seq)
        assert picture(tree, top) == wanted
        assert restore(tree, top, seq) == [] or top != b"/"
        assert outside(picture(tree, b"/"), top) == outside(before, top)
        for path, node in paths.walk(tree.rows, tree.node(b"/")):
            if node.is_file:
                latest = version_log.of_path(tree.rows, b"/" + path)[-1].version
                assert latest.content.same_bytes(tree.rows.content(node))
    assert all(not item.node.links for item in trash.below(tree.rows, b"/"))


def outside(picture, top):
    return {path for path in picture[0] if top != b"/" and path.split(b"/")[0] != top[1:]}


@pytest.mark.parametrize("seed", range(SEED, SEED + 5))
def test_a_comparison_finds_every_path_that_differs(tree, seed):
    rng = random.Random(seed)
    for _ in range(200):
        random_change(tree, rng)
    for _ in range(30):
        seqs = [rng.randint(1, tree.rows.head()) for _ in range(2)]
        old, new = (picture(tree, b"/", seq)[0] for seq in seqs)
        sides = (Side(tree.node(b"/", seq), seq) for seq in seqs)
        visited = {pair.path for pair in Comparison(tree.rows, *sides).pairs()}
        assert {path for path in {*old, *new} if old.get(path) != new.get(path)} <= visited


def test_nodes_keep_their_identity(tree):
    tree.mkdir(b"/d")
    then = tree.write(b"/d/f", b"1")
    tree.remove(b"/d/f")
    tree.remove(b"/d")
    restore(tree, b"/", then)
    assert tree.node(b"/d/f").inode == tree.node(b"/d/f", then).inode


def test_a_renamed_folder_goes_back_in_one_step(tree):
    tree.mkdir(b"/d")
    then = tree.write(b"/d/f", b"1")
    tree.move(b"/d", b"/e")
    restore(tree, b"/", then)
    assert tree.rows.entry(tree.node(b"/d").id, b"f").since < then


def test_a_file_that_moved_out_is_copied_and_not_linked(tree):
    tree.mkdir(b"/d")
    then = tree.write(b"/d/f", b"old")
    tree.move(b"/d/f", b"/out")
    tree.write(b"/out", b"new")
    restore(tree, b"/d", then)
    assert (tree.read(b"/d/f"), tree.read(b"/out")) == (b"old", b"new")
    assert restore(tree, b"/d", then) == []


def test_a_git_that_exists_is_left_alone(tree):
    then = tree.write(b"/f", b"1")
    for folder in (b"/clone", b"/clone/.git"):
        tree.mkdir(folder)
        tree.write(folder + b"/file", b"x")
    restore(tree, b"/", then)
    assert set(picture(tree, b"/")[0]) == {b"", b"f", b"clone", b"clone/.git", b"clone/.git/file"}


@pytest.mark.parametrize("cut", range(6))
def test_a_deleted_git_returns_whole_wherever_the_restore_is_cut(tree, cut):
    tree.mkdir(b"/.git")
    tree.write(b"/.git/a", b"a")
    then = tree.write(b"/.git/b", b"b")
    for path in (b"/.git/a", b"/.git/b", b"/.git"):
        tree.remove(path)
    restore(tree, b"/", then, cut=lambda _: cut)
    restore(tree, b"/", then)
    assert set(picture(tree, b"/")[0]) == {b"", b".git", b".git/a", b".git/b"}


def test_missing_folders_above_come_back_alone(tree):
    tree.mkdir(b"/d")
    tree.write(b"/d/other", b"x")
    then = tree.write(b"/d/f", b"1")
    for path in (b"/d/f", b"/d/other", b"/d"):
        tree.remove(path)
    restore(tree, b"/d/f", then)
    assert set(picture(tree, b"/")[0]) == {b"", b"d", b"d/f"}


def test_pruned_content_is_an_error_before_any_change(tree):
    then = tree.write(b"/f", b"1")
    tree.write(b"/f", b"2")
    tree.rows.write("UPDATE version SET manifest = NULL WHERE number = 1")
    with pytest.raises(BvfsError, match="pruned"):
        restore(tree, b"/", then)


def test_a_deleted_file_that_was_pruned_does_not_return(tree):
    then = tree.write(b"/f", b"1")
    tree.remove(b"/f")
    tree.rows.write("UPDATE version SET manifest = NULL")
    with pytest.raises(BvfsError, match="pruned"):
        restore(tree, b"/", then)


def test_chosen_nodes_can_be_spared(tree):
    for name in (b"/mine", b"/edited", b"/deleted"):
        then = tree.write(name, b"1")
    tree.write(b"/mine", b"2")
    tree.mkdir(b"/d")
    tree.write(b"/edited", b"2")
    tree.write(b"/d/added", b"2")
    spared = {tree.node(path).id for path in (b"/edited", b"/d/added", b"/deleted")}
    tree.remove(b"/deleted")
    restore(tree, b"/", then, spared=spared)
    assert set(picture(tree, b"/")[0]) == {b"", b"mine", b"edited", b"d", b"d/added"}
    assert (tree.read(b"/mine"), tree.read(b"/edited")) == (b"1", b"2")


@pytest.mark.parametrize("seed", range(SEED, SEED + int(10 * SCALE)))
def test_a_copy_that_was_cut_short_is_finished_by_only_adding(tree, seed):
    rng = random.Random(seed)
    tree.mkdir(b"/.git")
    for _ in range(60):
        random_change(tree, rng)
    seq = tree.rows.head()
    for top in (b"/copy%d" % number for number in range(5)):
        wanted = tree.rows, top, Side(tree.node(b"/", seq), seq), sparing(git=False), tree.now()
        first = plan_restore(*wanted, copy=True).operations
        tree.apply(first[: rng.randint(0, len(first))])
        rest = plan_restore(*wanted, copy=True).operations
        assert not any(map(loses_content, rest))
        tree.apply(rest)
        assert picture(tree, top) == picture(tree, b"/", seq)
