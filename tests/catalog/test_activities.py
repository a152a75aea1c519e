import random
import stat

from bvfs.catalog.invariants import contradictions
from bvfs.catalog.sqlite import sizes
from bvfs.catalog.tables import activities
from bvfs.model.activities import Activity, spelled
from bvfs.model.ids import ROOT, new_id
from bvfs.model.operations import Make, SetAttrs
from bvfs.model.units import SECOND
from bvfs.namespace.rules import tree_rules
from tests.mounts import SEED

SED, MAKE = Activity(0x1234 << 48, "ann", "sed"), Activity(0x1235 << 48, "bob", "make", "nightly")


def touch(tree, by, time=None):
    tree.catalog.run(tree_rules.apply, SetAttrs(time or tree.now(), ROOT), by)
    return tree.catalog.tx.head()


def test_changes_in_a_row_share_a_stretch_and_others_part_it(tree):
    seqs = [touch(tree, by) for by in (SED, SED, MAKE, SED)]
    rows = tree.catalog.tx
    assert [activities.at(rows, seq) for seq in seqs] == [SED, SED, MAKE, SED]
    found = activities.stretches(rows, SED.id)
    assert found == [(seqs[0], seqs[1], SED), (seqs[3], seqs[3], SED)]
    assert [each.by for each in activities.newest_first(rows)][:3] == [SED, MAKE, SED]
    assert activities.with_prefix(rows, "123") == [SED.id, MAKE.id]
    assert activities.with_prefix(rows, spelled(MAKE.id)) == [MAKE.id]
    assert activities.with_prefix(rows, "ffff") == []


def test_a_mode_from_before_an_activity_stays_within_one_commit(tree):
    made = Make(tree.now(), new_id(), ROOT, b"f", stat.S_IFREG | 0o644, 0, 0)
    tree.catalog.run(tree_rules.apply, made, SED)
    before = tree.catalog.tx.head()
    tree.catalog.run(tree_rules.apply, SetAttrs(tree.now(), made.node, 0o600), MAKE)
    assert stat.S_IMODE(tree.catalog.tx.node(made.node, before).mode) == 0o644


def test_old_changes_are_grouped_by_author_and_pause(tree):
    start, rows = tree.now() + 60 * SECOND, tree.catalog.tx
    work = (SED, 0), (MAKE, 1), (SED, 2), (SED, 9)
    seqs = [touch(tree, by, start + seconds * SECOND) for by, seconds in work]
    rows.flush()
    rows.write("DELETE FROM activity")
    activities.find_in_format_1(rows.database)
    first, other, again, later = (activities.at(rows, seq).id for seq in seqs)
    assert first == again
    assert len({first, other, later}) == 3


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


def test_a_backups_estimate_counts_the_stretches(tree):
    before = touch(tree, SED)
    for by in 50 * (SED, MAKE._replace(name="é" * 200)):
        touch(tree, by)
    assert sizes.to_back_up(tree.catalog.tx, before) > 50 * 400


def test_a_journal_that_names_no_activity_is_a_contradiction(tree):
    tree.catalog.run(lambda tx: tx.write("UPDATE activity SET seq = -seq"))
    assert "belongs to no activity" in repr(list(contradictions(tree.catalog.tx)))
    tree.catalog.run(lambda tx: tx.write("UPDATE activity SET seq = -seq"))
