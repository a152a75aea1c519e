import random
import stat

from bvfs.catalog.tables import activities
from bvfs.model.activities import Activity
from bvfs.model.ids import ROOT, new_id
from bvfs.model.operations import Make
from bvfs.namespace.rules import tree_rules
from tests.mounts import SEED


def test_a_reassigned_change_moves_alone_and_leaves_no_needless_stretch(tree):
    rng, owners = random.Random(SEED), {1: tree.by}
    choices = [Activity(number, "tester", f"program{number}") for number in (2, 3, 4)]
    for number in range(200):
        make = Make(tree.now(), new_id(), ROOT, b"%d" % number, stat.S_IFREG, 0, 0)
        tree.catalog.run(tree_rules.apply, make, by := rng.choice(choices))
        owners[head := tree.rows.head()] = by
        if tree.rows.is_uncommitted(seq := head - rng.randrange(3)):
            owners[seq] = rng.choice(choices)
            tree.catalog.run(activities.reassign, seq, owners[seq])
        if number % 10 == 0:
            tree.catalog.commit()
    tree.catalog.commit()
    assert {seq: activities.at(tree.rows, seq) for seq in owners} == owners
    starts = [seq for seq, by in owners.items() if by != owners.get(seq - 1)]
    assert [each.first for each in activities.newest_first(tree.rows)] == starts[::-1]
    assert tree.check() == []
