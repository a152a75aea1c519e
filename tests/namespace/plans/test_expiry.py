"""The daily expiry of scratch, which is on by default, costs other work nothing."""

import random

import pytest

from bvfs.model.ids import ROOT
from bvfs.namespace import paths
from bvfs.namespace.history import timeline
from bvfs.namespace.history.diff import Side
from bvfs.namespace.plans.restore import tree as restoring
from bvfs.namespace.plans.restore.plan import Erased
from bvfs.namespace.scratch import Scratch
from tests import undoing
from tests.mounts import SCALE, SEED
from tests.namespace.plans.test_forgetting import command, prune, remove_all
from tests.namespace.plans.test_pruning import TAG
from tests.saves import replace

CACHES = b"node_modules", b"__pycache__", b"target"


def is_work(path):
    return not (path.endswith(b".swp") or set(path.split(b"/")) & set(CACHES))


def work(tree, chance):
    folder, data = chance.choice((b"/", b"/a/", b"/b/")), chance.randbytes(3)
    name, cache = chance.choice((b"f", b"g")), folder + chance.choice(CACHES)
    if chance.random() < 0.4:
        command(tree)
    if tree.node(folder) is None:
        return tree.mkdir(folder[:-1])
    match chance.randrange(12):
        case 0 | 1:
            tree.write(folder + name, data)
        case 2:
            replace(tree, folder + name, data)
        case 3 | 4 if tree.node(swap := folder + b".%s.swp" % name):
            tree.remove(swap) if chance.random() < 0.6 else tree.write(swap, data)
        case 3 | 4:
            tree.write(swap, data)
        case 5 | 6 | 7 if tree.node(cache):
            chance.choice((tree.write, lambda *a: replace(tree, *a)))(cache + b"/" + name, data)
        case 5 | 6 | 7:
            tree.mkdir(cache)
            tree.write(cache + b"/CACHEDIR.TAG", TAG)
        case 8 if tree.node(cache):
            remove_all(tree, cache)
        case 9 if tree.node(folder + name):
            tree.remove(folder + name)
        case 10 if folder != b"/" and chance.random() < 0.4:
            remove_all(tree, folder[:-1])
        case 11 if tree.node(b"/a") and not tree.node(b"/b"):
            tree.move(b"/a", b"/b")
    return None


def files(rows, node, seq, path=b"/"):
    for name, child in paths.children(rows, node, seq):
        if is_work(inner := paths.join(path, name)):
            yield inner, rows.content(child) if child.is_file else None
            yield from files(rows, child.id, seq, inner) if child.is_folder else ()


def restored(tree, seq):
    rows = tree.rows
    erased, then = Erased(rows, b"/", seq, Scratch(rows)), Side(rows.node(ROOT, seq), seq)
    changes = restoring.plan(rows, b"/", then, erased.spare, tree.now()).changes
    return {path: kind for path, kind in changes.items() if is_work(path)}


def undone(tree, by):
    planned = undoing.plan(tree, by)
    # A folder is named only if nothing in it is, and scratch no longer is.
    named = (each for each in planned.changes() if each.path not in (b"/a", b"/b"))
    changed = sorted(each for each in named if is_work(each.path))
    return changed, [each for each in planned.conflicts if is_work(each.path)]


@pytest.mark.parametrize("case", range(int(2 * SCALE)))
def test_other_work_is_listed_restored_and_undone_as_before(tree, case):
    chance, rows = random.Random(SEED * 100 + case), tree.rows
    for _ in range(2):
        for _ in range(50):
            work(tree, chance)
        command(tree)
        seqs = range(1, rows.head() + 1)
        shown = [each.activity for each in timeline.entries(rows)]

        def seen(seqs=seqs, shown=shown):
            return (
                [each.activity for each in timeline.entries(rows)],
                {seq: dict(files(rows, ROOT, seq)) for seq in seqs},
                {seq: restored(tree, seq) for seq in seqs[::3]},
                {by: undone(tree, by) for by in shown},
            )

        before = seen()
        prune(tree, whole_moments=True, scratch_only=Scratch(rows))
        for now, earlier in zip(seen(), before, strict=True):
            assert now == earlier
