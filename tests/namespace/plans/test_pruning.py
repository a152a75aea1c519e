import errno
import stat
from contextlib import closing
from itertools import count

import pytest

from bvfs.catalog.sqlite.connection import CatalogReader
from bvfs.catalog.tables import forks
from bvfs.model.errors import BvfsError
from bvfs.model.operations import DropSnapshot, Link, TakeSnapshot
from bvfs.model.units import DAY, SECOND
from bvfs.namespace import paths
from bvfs.namespace.history import trash, version_log
from bvfs.namespace.history.ages import Ages
from bvfs.namespace.plans.fork import plan_fork
from bvfs.namespace.plans.pruning import Policy, planning
from bvfs.namespace.plans.states import User
from bvfs.namespace.scratch import Scratch
from bvfs.upkeep.retention import daily_policies
from tests.clocks import follow
from tests.saves import backup_rename, in_place, replace, unlink_and_create

TAG = b"Signature: 8a477f597d28d172789f06886806bc55"


@pytest.fixture(autouse=True)
def time_passes_as_the_tree_says(tree, monkeypatch):
    follow(tree, monkeypatch)


def plan(tree, path=b"/", **policy):
    with planning(tree.rows, path, Policy(**policy)) as planned:
        return list(planned.operations(tree.now()))


def prune(tree, path=b"/", **policy):
    tree.apply(plan(tree, path, **policy))
    assert tree.check() == []


def log(tree, path):
    """Each version's bytes, or None for a stub."""
    contents = [each.version.content for each in version_log.of_path(tree.rows, path)]
    return [content and b"".join(tree.reader.stream(content)) for content in contents]


def in_trash(tree):
    return sorted(item.path for item in trash.below(tree.rows, b"/"))


def save_like_sed(tree, path, data):
    tree.write(b"/tmp" + data, data)
    return tree.move(b"/tmp" + data, path)


SAVES = [in_place, save_like_sed, replace, unlink_and_create, backup_rename]


@pytest.mark.parametrize("scope", [b"/", b"/notes"])
@pytest.mark.parametrize("save", SAVES)
def test_pruning_keeps_the_newest_versions_and_all_the_numbers(tree, save, scope):
    for data in b"1", b"2", b"3", b"4":
        save(tree, b"/notes", data)
    prune(tree, scope, keep=2)
    assert log(tree, b"/notes") == [None, None, b"3", b"4"]
    assert plan(tree, scope, keep=2) == []
    prune(tree, scope)
    assert log(tree, b"/notes") == [None, None, None, b"4"]


@pytest.mark.parametrize("save", SAVES)
def test_a_purge_takes_a_deleted_files_whole_past_and_no_other(tree, save):
    for data in b"1", b"2", b"3":
        save(tree, b"/gone", data)
        save(tree, b"/stays", data)
    tree.remove(b"/gone")
    prune(tree, deleted_only=True)
    assert log(tree, b"/gone") == [None] * 3
    assert log(tree, b"/stays") == [b"1", b"2", b"3"]
    assert in_trash(tree) == []


@pytest.mark.parametrize("scope", [b"/", b"/name"])
@pytest.mark.parametrize("folder_stays", [True, False])
def test_a_purge_takes_a_file_whose_name_went_to_a_folder(tree, scope, folder_stays):
    seqs = [tree.write(b"/name", data) for data in (b"1", b"2")]
    tree.remove(b"/name")
    cutoff = tree.rows.head()
    tree.mkdir(b"/name")
    for data in b"3", b"4":
        tree.write(b"/name/inner", data)
    if not folder_stays:
        tree.remove(b"/name/inner")
        tree.remove(b"/name")
    assert plan(tree, scope, upto=cutoff - 1, deleted_only=True) == []
    prune(tree, scope, upto=cutoff, deleted_only=True)
    assert in_trash(tree) == ([] if folder_stays else [b"name/inner"])
    assert log(tree, b"/name/inner") == [b"3", b"4"]
    for seq in seqs:
        with pytest.raises(BvfsError, match="pruned"):
            tree.read(b"/name", seq)


def test_a_pruned_version_reads_as_an_error_and_never_as_an_absent_file(tree):
    seqs = [tree.write(b"/f", b"%d" % number) for number in range(30)]
    rows_before = tree.rows.query("SELECT count(*) FROM node")[0][0]
    prune(tree, keep=1)
    for seq in seqs[:-1]:
        with pytest.raises(BvfsError, match="pruned"):
            tree.read(b"/f", seq)
    assert tree.read(b"/f", seqs[-1]) == b"29"
    assert tree.rows.query("SELECT count(*) FROM node")[0][0] == rows_before - 28
    chunk = tree.coding.digest(b"7")
    assert not any(chunk in change.operation for change in tree.rows.changes(0))


def test_either_rule_keeps_a_version(tree):
    seqs = [tree.write(b"/f", data) for data in (b"1", b"2", b"3", b"4")]
    prune(tree, keep=1, upto=seqs[1] - 1)
    assert log(tree, b"/f") == [None, b"2", b"3", b"4"]
    prune(tree, keep=2, upto=tree.rows.head())
    assert log(tree, b"/f") == [None, None, b"3", b"4"]


def test_a_deleted_files_last_version_ages_from_its_deletion(tree):
    tree.write(b"/f", b"1")
    tree.write(b"/f", b"2")
    cutoff = tree.rows.head()
    tree.remove(b"/f")
    prune(tree, upto=cutoff)
    prune(tree, upto=cutoff, deleted_only=True)
    assert (log(tree, b"/f"), in_trash(tree)) == ([None, b"2"], [b"f"])
    prune(tree, upto=tree.rows.head())
    assert (log(tree, b"/f"), in_trash(tree)) == ([None, None], [])


def test_a_snapshot_spares_its_versions_even_from_an_earlier_plan(tree):
    tree.write(b"/f", b"1")
    tree.write(b"/f", b"2")
    seq = tree.apply([TakeSnapshot(tree.now(), "keep")])
    tree.remove(b"/f")
    tree.apply([TakeSnapshot(tree.now(), "after")])
    tree.apply([DropSnapshot(tree.now(), "keep")])
    early = plan(tree)
    tree.apply([Link(tree.now(), tree.node(b"/f", seq).id, *paths.place(tree.rows, b"/f"))])
    tree.apply([TakeSnapshot(tree.now(), "late")])
    tree.remove(b"/f")
    tree.apply(early)
    assert log(tree, b"/f") == [None, b"2"]
    tree.apply([DropSnapshot(tree.now(), "late")])
    prune(tree, deleted_only=True)
    assert log(tree, b"/f") == [None, None]


def test_the_base_of_a_fork_is_spared_and_nothing_else_of_that_moment(tree):
    tree.mkdir(b"/src")
    tree.write(b"/src/f", b"base")
    tree.apply(plan_fork(tree.rows, tree.rows.head(), b"/src", b"/try", User(0, 0), tree.now()))
    tree.write(b"/try/f", b"theirs")
    tree.write(b"/src/f", b"ours")
    prune(tree, keep=1)
    assert tree.read(b"/try/f", forks.find(tree.rows, tree.node(b"/try").id).merged) == b"base"
    assert log(tree, b"/src/f") == [None, b"ours"]


def test_everywhere_erases_a_deleted_path_from_snapshots_and_refuses_a_live_one(tree):
    tree.write(b"/secret", b"hunter2")
    seq = tree.apply([TakeSnapshot(tree.now(), "oops")])
    with pytest.raises(BvfsError, match="still exists"):
        plan(tree, b"/secret", everywhere=True)
    tree.remove(b"/secret")
    prune(tree, b"/secret", everywhere=True)
    with pytest.raises(BvfsError, match="pruned"):
        tree.read(b"/secret", seq)


def test_what_a_log_outside_the_plan_shows_is_kept(tree):
    tree.mkdir(b"/a")
    tree.mkdir(b"/b")
    unlink_and_create(tree, b"/a/f", b"1")
    unlink_and_create(tree, b"/a/f", b"2")
    tree.move(b"/a/f", b"/a/g")
    tree.move(b"/a/g", b"/b/f")
    tree.write(b"/a/f", b"3")
    tree.remove(b"/a/f")
    prune(tree, deleted_only=True)
    prune(tree, b"/a")
    assert log(tree, b"/b/f") == [b"1", b"2"]
    assert log(tree, b"/a/f")[-1] is None


def test_a_folder_that_moved_away_keeps_its_past_when_its_old_name_is_pruned(tree):
    tree.mkdir(b"/d")
    tree.write(b"/d/f", b"1")
    tree.write(b"/d/f", b"2")
    tree.move(b"/d", b"/e")
    tree.mkdir(b"/d")
    tree.write(b"/d/f", b"3")
    prune(tree, b"/d", keep=1)
    assert log(tree, b"/e/f") == [b"1", b"2"]


@pytest.mark.parametrize("save", [in_place, backup_rename])
@pytest.mark.parametrize("way", ["file came in", "folder came in", "later folder left"])
def test_a_log_outside_the_plan_keeps_what_it_shows_through_moves(tree, save, way):
    tree.mkdir(b"/plan")
    tree.mkdir(first := b"/plan/d" if way == "later folder left" else b"/out")
    for data in b"1", b"2":
        save(tree, first + b"/f", data)
    if way == "file came in":
        tree.mkdir(b"/plan/d")
        tree.move(b"/out/f", b"/plan/d/f")
    elif way == "folder came in":
        tree.move(b"/out", b"/plan/d")
        tree.mkdir(b"/out")
    else:
        tree.remove(b"/plan/d/f")
        tree.remove(b"/plan/d")
        tree.mkdir(b"/plan/d")
        tree.move(b"/plan/d", b"/out")
        tree.mkdir(b"/plan/d")
    tree.write(b"/out/f", b"3")
    for data in b"4", b"5":
        tree.write(b"/plan/d/f", data)
    prune(tree, b"/plan", whole_moments=True)
    assert log(tree, b"/out/f") == [b"1", b"2", b"3"]
    assert log(tree, b"/plan/d/f")[-2:] == [None, b"5"]


def test_a_purge_takes_links_too_and_an_earlier_undelete_is_refused(tree):
    tree.make(b"/link", stat.S_IFLNK | 0o777, target=b"there")
    tree.write(b"/f", b"1")
    undelete = Link(tree.now(), tree.node(b"/f").id, *paths.place(tree.rows, b"/f"))
    tree.remove(b"/link")
    tree.remove(b"/f")
    prune(tree, deleted_only=True)
    assert in_trash(tree) == []
    with pytest.raises(BvfsError) as refused:
        tree.apply([undelete])
    assert refused.value.errno == errno.ENODATA


def tend(tree, retention=None):
    for policy in daily_policies(Ages(tree.rows), retention, Scratch(tree.rows)):
        prune(tree, **policy._asdict())


def test_scratch_loses_its_past_after_a_day_outside_snapshots(tree):
    for folder in b"/node_modules", b"/target", b"/.git":
        tree.mkdir(folder)
    tree.write(b"/target/CACHEDIR.TAG", TAG)
    scratch, precious = [b"/node_modules/x", b"/target/x", b"/.f.swp"], [b"/f", b"/.git/x"]
    for data in b"1", b"2", b"3":
        for path in scratch + precious:
            tree.write(path, data)
        if data == b"1":
            tree.apply([TakeSnapshot(tree.now(), "first")])
    tree.time += DAY - 100 * SECOND
    tend(tree)
    assert [log(tree, path) for path in scratch] == [[b"1", b"2", b"3"]] * 3
    tree.time += 100 * SECOND
    tend(tree)
    assert [log(tree, path) for path in scratch] == [[b"1", None, b"3"]] * 3
    assert [log(tree, path) for path in precious] == [[b"1", b"2", b"3"]] * 2


def test_retention_keeps_every_moment_of_its_age_whole(tree):
    tree.write(b"/f", b"1")
    tree.write(b"/f", b"2")
    tree.time += 100 * DAY
    tree.write(b"/f", b"3")
    tend(tree, 30 * DAY)
    assert log(tree, b"/f") == [None, b"2", b"3"]


class Interrupted(CatalogReader):
    """Something else commits just before one of its queries."""

    def __init__(self, path, queries, interruption):
        super().__init__(path)
        self.left, self._interruption = queries, interruption

    def query(self, sql, *bindings):
        self.left -= 1
        if self.left == -1:
            self._interruption()
        return super().query(sql, *bindings)


@pytest.mark.parametrize("policy", [{"keep": 1}, {"deleted_only": True}])
@pytest.mark.parametrize("meanwhile", ["made again", "deleted", "moved", "undeleted"])
def test_a_plan_is_sound_whenever_another_commit_comes_in(tree, policy, meanwhile):
    for queries in count():
        top = b"/%d" % queries
        gone, live = top + b"/gone", top + b"/live"
        tree.mkdir(top)
        for data in b"1", b"2":
            tree.write(gone, data)
            tree.write(live, data)
        undelete = Link(tree.now(), tree.node(gone).id, *paths.place(tree.rows, gone))
        tree.remove(gone)
        changes = {
            "made again": [(tree.write, gone, b"3")],
            "deleted": [(tree.remove, live)],
            "moved": [(tree.move, live, gone), (tree.write, live, b"3")],
            "undeleted": [(tree.apply, [undelete])],
        }[meanwhile]

        def interrupt(changes=changes):
            for change, *arguments in changes:
                change(*arguments)

        with closing(Interrupted(tree.catalog.path, queries, interrupt)) as rows:
            with planning(rows, top, Policy(**policy)) as planned:
                tree.apply(list(planned.operations(tree.now())))
            if rows.left >= 0:
                break
        assert all(tree.read(path) for path in (gone, live) if tree.node(path))
        if "keep" in policy:
            assert log(tree, gone)[-1] and log(tree, live)[-1]
    assert queries > 10 and tree.check() == []


def test_a_deleted_file_whose_name_a_folder_took_keeps_its_newest_version(tree):
    for data in b"old", b"new":
        tree.write(b"/name", data)
    node = tree.node(b"/name").id
    tree.remove(b"/name")
    tree.mkdir(b"/name")
    prune(tree, keep=1)
    assert [bool(version.content) for version in tree.rows.versions(node)] == [False, True]
