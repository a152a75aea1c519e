from datetime import datetime

import pytest

from bvfs.catalog.tables.snapshots import find
from bvfs.model.errors import BvfsError
from bvfs.model.operations import DropSnapshot, SetAttrs, TakeSnapshot
from bvfs.model.records import Snapshot
from bvfs.model.units import SECOND
from bvfs.namespace.rules import snapshots


def test_a_snapshot_holds_still_within_one_commit(tree):
    tree.write(b"/f", b"1")
    node, time = tree.node(b"/f").id, tree.now()
    tree.apply([SetAttrs(time, node, 0o600), TakeSnapshot(time, "s"), SetAttrs(time, node, 0o700)])
    assert tree.node(b"/f", find(tree.rows, "s").seq).mode & 0o777 == 0o600


@pytest.mark.parametrize(
    "name", ["", "..", "a/b", "a\nb", "\udcff", "x" * 256, "10m", "@3", "now", "3/4/2024", "taken"]
)
def test_a_name_that_could_not_be_used_is_refused(tree, name):
    tree.apply([TakeSnapshot(tree.now(), "taken")])
    with pytest.raises(BvfsError, match="snapshot"):
        tree.apply([TakeSnapshot(tree.now(), name)])


def test_a_dropped_name_is_free_again(tree):
    time = tree.now()
    last = tree.apply([TakeSnapshot(time, "s"), DropSnapshot(time, "s"), TakeSnapshot(time, "s")])
    assert find(tree.rows, "s").seq == last


@pytest.mark.parametrize(
    ("counts", "kept"),
    [
        ((2, 0, 0), {"03-12T18", "03-11T12"}),
        ((0, 2, 0), {"03-12T18", "03-10T12"}),
        ((0, 0, 9), {"03-12T18", "01-31T12"}),
        ((1, 2, 2), {"03-12T18", "03-10T12", "01-31T12"}),
    ],
)
def test_thinning_keeps_the_newest_of_each_period_that_has_one(counts, kept):
    names = ["01-05T12", "01-31T12", "03-10T12", "03-11T12", "03-12T06", "03-12T18"]
    times = [int(datetime.fromisoformat(f"2024-{name}").timestamp()) * SECOND for name in names]
    taken = [Snapshot(name, seq, times[seq]) for seq, name in enumerate(names)]
    assert {snapshot.name for snapshot in snapshots.to_keep(taken, *counts)} == kept
