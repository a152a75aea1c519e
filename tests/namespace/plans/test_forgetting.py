"""Forgetting: what is retained stays as it was, and all else is right or refused."""

import random
import stat
from contextlib import suppress
from itertools import chain, islice, pairwise

import pytest

from bvfs.catalog import invariants, replication
from bvfs.catalog.tables import activities, forks, gaps, journal, snapshots
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError, Gone
from bvfs.model.ids import NOW, ROOT
from bvfs.model.operations import DropSnapshot, Link, Make, SetAttrs, SetXattr, TakeSnapshot
from bvfs.model.units import LARGEST, format_time
from bvfs.namespace import paths
from bvfs.namespace.history import moments, timeline, trash, version_log
from bvfs.namespace.history.chains import node_at
from bvfs.namespace.history.diff import Comparison, Side
from bvfs.namespace.history.effects import Effect
from bvfs.namespace.history.tallies import Tally
from bvfs.namespace.plans import forgetting
from bvfs.namespace.plans.pruning import Policy, logs_below, planning
from bvfs.namespace.plans.restore import tree as restoring
from bvfs.namespace.plans.restore import undelete
from bvfs.namespace.plans.restore.plan import Erased
from bvfs.namespace.scratch import Scratch, skip_nothing
from bvfs.upkeep import consistency
from tests import undoing
from tests.mounts import SCALE, SEED
from tests.namespace.plans.merge.test_plan import fork, merge
from tests.saves import backup_rename, in_place, rename_over, replace, unlink_and_create

PRUNER = Activity(2, "tester", "bvfs prune")
FOLDERS = b"/", b"/a/", b"/a/b/", b"/c/", b"/node_modules/"
NAMES = b"f", b"g", b"h", b".f.swp"


def prune(tree, path=b"/", between=lambda: None, after_step=lambda: None, **policy):
    """Returns whether anything was forgotten."""

    forgot = False
    by, tree.by = tree.by, PRUNER._replace(id=10**6 + tree.rows.head())
    with planning(tree.rows, path, Policy(**policy)) as plan:
        tree.apply(plan.operations(tree.now()))
        between()
        for step in chain.from_iterable(forgetting.phases(plan, tree.now(), Scratch(tree.rows))):
            forgot = tree.apply([step]) > 0
            after_step()
    tree.by = by
    return forgot


def command(tree):
    tree.by = Activity(100 + tree.rows.head(), "tester", "sh")
    return tree.by.id


def remove_all(tree, path):
    for below, _ in reversed(list(paths.walk(tree.rows, tree.node(path)))):
        tree.remove(paths.join(path, below))


def count_rows(tree):
    tables = (name for name in replication.TABLES if name not in ("pack", "chunk"))
    return sum(tree.rows.query(f"SELECT count(*) FROM {name}")[0][0] for name in tables)


def holds(tree, text):
    return any(text in repr(tree.rows.query(f"SELECT * FROM {t}")) for t in replication.TABLES)


def work(tree, chance):
    folder = chance.choice(FOLDERS)
    path, other = folder + chance.choice(NAMES), chance.choice(FOLDERS) + chance.choice(NAMES)
    data, node = chance.randbytes(chance.choice((0, 1, 9))), tree.node(path)
    if chance.random() < 0.4:
        command(tree)
    with suppress(BvfsError):
        if tree.node(folder) is None:
            return tree.mkdir(folder[:-1])
        match chance.randrange(22) if node else chance.randrange(9):
            case 0 | 1 | 2 | 9 | 10:
                for _ in range(chance.choice((1, 1, 5))):
                    tree.write(path, data + chance.randbytes(1))
            case 3 | 4 | 5:
                replace(tree, path, data)
            case 6 if folder != b"/" and chance.random() < 0.5:
                remove_all(tree, folder[:-1])
            case 7 if chance.random() < 0.3:
                tree.apply([TakeSnapshot(tree.now(), f"s{tree.rows.head()}")])
            case 7 if every := snapshots.every(tree.rows):
                tree.apply([DropSnapshot(tree.now(), chance.choice(every).name)])
            case 8 if not node:
                tree.make(path, stat.S_IFLNK | 0o777, target=b"f")
            case 11 | 12 | 13:
                tree.remove(path)
            case 14 | 15:
                tree.move(path, other)
            case 16:
                tree.link(path, other)
            case 17:
                tree.apply([SetAttrs(tree.now(), node.id, chance.randrange(0o777))])
            case 18:
                tree.apply([SetXattr(tree.now(), node.id, b"user.x", data)])
            case 19 if chance.random() < 0.3:
                source, target = chance.sample((b"/a/b", b"/c"), 2)
                if tree.node(source):
                    tree.move(source, target)
            case 20:
                backup_rename(tree, path, data + b"!")
    return None


def state(rows, node, seq):
    content = rows.kept_content(node)
    if content is None:
        return node.id, "pruned"
    return node.id, node.inode, node.mode, node.target, rows.xattrs(node, seq), content


def picture(rows, seq):
    return {b"/" + p: state(rows, n, seq) for p, n in paths.walk(rows, rows.node(ROOT, seq), seq)}


def require_right(rows, seq, was, *, whole, lost=lambda path: False):
    """Each name and each listing is as it was, or refused. Only `lost` may be left out."""
    for path, expected in was.items():
        try:
            gaps.require_moment(rows, seq)  # As `resolve` does.
            node = paths.find(rows, path, seq)
            assert node and state(rows, node, seq) == expected, (seq, path)
            if node.is_folder:
                names = {paths.join(path, n) for n, _ in paths.children(rows, node.id, seq)}
                had = {p for p in was if p != b"/" and paths.split(p)[0] == path}
                assert names <= had, (seq, path)
                assert all(map(lost, had - names)), (seq, path)
        except Gone:
            assert not whole or lost(path), (seq, path)


def logs(rows):
    return {
        log.path: [(n, v.node, v.number) for n, v in history if v.content and v.number]
        for log in logs_below(rows, b"/")
        if log.file and (history := version_log.of_chain(rows, log.chain()))
    }


def effects(rows):
    found = {}
    for activity in {each.by.id for each in activities.newest_first(rows)} - {-1}:
        with suppress(Gone):
            effect = Effect(rows, activity)
            names = {
                place: [(bool(a), bool(b)) for a, b in it] for place, it in effect.names.items()
            }
            pairs = {(p, bool(old), bool(new)) for p, old, new in effect.everywhere()}
            if not journal.lacks_scratch(rows, activity):
                found[activity] = effect.is_incomplete, names, pairs
    return found


def undos(tree):
    """What the undo of each recent activity would do."""
    found = {}
    for stretch in islice(activities.newest_first(tree.rows), 25):
        if 2 < stretch.by.id < 10**6 and not journal.lacks_scratch(tree.rows, stretch.by.id):
            with suppress(BvfsError):
                planned = undoing.plan(tree, stretch.by)
                found[stretch.by.id] = set(planned.changes()), bool(planned.conflicts)
    return found


def is_scratch(path):
    return b"node_modules" in path or path.endswith(b".swp")


@pytest.mark.parametrize("case", range(int(4 * SCALE)))
def test_every_moment_is_as_it_was_or_refused(tree, case):
    chance, rows, secrets = random.Random(SEED * 100 + case), tree.rows, set()
    for _ in range(4):
        for _ in range(45):
            work(tree, chance)
        head, path = rows.head(), chance.choice((b"/", b"/", b"/", b"/a", b"/f", b"/c"))
        policy = chance.choice(
            (
                {"keep": chance.randrange(1, 4)},
                {"upto": chance.randrange(head), "whole_moments": True},
                {"upto": chance.choice((head - 20, LARGEST))},
                {"deleted_only": True},
                {"whole_moments": True, "scratch_only": Scratch(rows)},
                {"everywhere": True},
            )
        )
        if "scratch_only" in policy:
            path = b"/"
        elif "everywhere" in policy:
            secrets.add(path := chance.choice((b"/g", b"/a/f", b"/c")))
            if tree.node(path):
                remove_all(tree, path)
        before = {"unerased": undos(tree)}

        def note(before=before):
            pictures = {}
            for seq in range(1, rows.head() + 1):
                with suppress(Gone):
                    pictures[seq] = (
                        picture(rows, seq),
                        moments.resolve(rows, f"@{seq}", LARGEST // 2),
                    )
            before.update(
                pictures=pictures, logs=logs(rows), effects=effects(rows), undos=undos(tree)
            )
            before["trash"] = [(i.path, i.node.id) for i in trash.below(rows, b"/")]
            before["exact"] = {seq for seq in pictures if rows.change(seq).seq == seq}

        def require_sound():
            if chance.random() < 0.3:
                assert not list(invariants.contradictions(rows))

        prune(tree, path, note, require_sound, **policy)
        assert not list(consistency.row_faults(rows, is_replica=False))
        retained = {each.seq for each in snapshots.every(rows)} | {max(before["pictures"])}
        if "whole_moments" in policy:
            retained |= set(range(policy.get("upto", 1), head + 1))

        def lost(path, policy=policy):
            return "everywhere" in policy or is_scratch(path)

        for seq, (was, moment) in before["pictures"].items():
            whole = seq in retained and seq in before["exact"] and rows.change(seq).seq == seq
            require_right(rows, seq, was, whole=whole, lost=lost)
            if seq in before["exact"]:
                with suppress(Gone):  # A time leads to a seq that has nothing wrong either.
                    at = moments.resolve(rows, format_time(moment.time, exact=True), tree.time).seq
                    require_right(rows, at, was, whole=False, lost=lost)
            if seq % 7 == 0:
                require_right_diff(rows, seq, was, lost)
        now = logs(rows)
        assert {path: now.get(path, []) for path in before["logs"]} == before["logs"]
        assert set(before["trash"]) <= {(i.path, i.node.id) for i in trash.below(rows, b"/")}
        left = effects(rows)
        for activity, (is_incomplete, names, pairs) in left.items():
            if activity < 10**6:
                _, all_names, all_pairs = before["effects"][activity]
                assert pairs <= all_pairs if is_incomplete else names == all_names, activity
        for activity, undo in undos(tree).items():
            if not left[activity][0]:
                assert undo == before["undos"].get(activity, undo), activity
            elif (whole := before["unerased"].get(activity)) and not (whole[1] or undo[1]):
                for path, kind in undo[0] - whole[0]:  # A folder is named only if it is empty.
                    assert any(k == kind and p.startswith(path + b"/") for p, k in whole[0])
        list(timeline.entries(rows))
    assert not tree.check(data=False)


def require_right_diff(rows, seq, was, lost):
    with suppress(Gone):
        gaps.require_moment(rows, seq)
        sides = (Side(rows.node(ROOT, at), at) for at in (seq, rows.head()))
        seen = {b"/" + pair.path for pair in Comparison(rows, *sides).pairs()}
        assert all(map(lost, was.keys() - picture(rows, NOW).keys() - seen))


def night(tree, number):
    """A build, saves in place and by renaming, a change of mode, and a snapshot that is thinned."""
    command(tree)
    if tree.node(b"/build"):
        remove_all(tree, b"/build")
    tree.mkdir(b"/build")
    for name in b"same", b"only-%d" % number:
        tree.write(b"/build/" + name, b"%d" % number)
    command(tree)
    tree.write(b"/in-place", b"%d" % number)
    replace(tree, b"/renamed", b"%d" % number)
    tree.apply([SetXattr(tree.now(), tree.node(b"/in-place").id, b"user.night", b"%d" % number)])
    tree.apply([SetAttrs(tree.now(), ROOT, 0o700 + number % 8)])
    tree.apply([TakeSnapshot(tree.now(), f"night-{number}")])
    if number > 2:
        tree.apply([DropSnapshot(tree.now(), f"night-{number - 2}")])


def test_bounded_the_rows_follow_what_is_kept(tree):
    counts, ends = [], [0, 0]
    for number in range(40):
        night(tree, number)
        ends.append(tree.rows.head())
        prune(tree, upto=ends[-3], whole_moments=True)
        counts.append(count_rows(tree))
    assert counts[-1] <= counts[12]
    assert not holds(tree, "only-5")
    for path in b"/in-place", b"/renamed", b"/build/same":
        assert version_log.latest(version_log.of_path(tree.rows, path)) == 40
        assert version_log.numbered(tree.rows, path, 1).content
        with pytest.raises(Gone, match="Version 20 of"):
            version_log.numbered(tree.rows, path, 20)
    assert tree.read(b"/build/only-0", snapshots.find(tree.rows, "night-0").seq) == b"0"
    with pytest.raises(Gone, match="The moment '@200' is gone"):
        moments.resolve(tree.rows, "@200", tree.time)
    assert not prune(tree, upto=ends[-3], whole_moments=True)
    assert not tree.check()


def test_keeping_a_few_versions_bounds_the_rows_too(tree):
    counts = []
    for number in range(60):
        command(tree)
        tree.write(b"/in-place", b"%d" % number)
        replace(tree, b"/renamed", b"%d" % number)
        if number % 10 == 9:
            prune(tree, keep=2)
            counts.append(count_rows(tree))
    assert counts[-1] <= counts[1]
    tree.move(b"/renamed", b"/moved")
    replace(tree, b"/moved", b"last")
    assert [each.number for each in version_log.of_path(tree.rows, b"/moved")] == [59, 60, 61]


def prune_minding_numbers(tree, path=b"/", *, must_forget=True, **policy):
    before = {}
    assert prune(tree, path, lambda: before.update(logs(tree.rows)), **policy) or not must_forget
    now = logs(tree.rows)
    assert {path: now.get(path, []) for path in before} == before


def shuffle_names(tree, chance):
    """Files and folders take turns at a few names. Returns the path that it tried to give."""
    nodes = {b"/" + path: node for path, node in paths.walk(tree.rows, tree.node(b"/")) if path}
    folder = chance.choice([b"", *(path for path, node in nodes.items() if node.is_folder)])
    new = folder + b"/" + chance.choice((b"x", b"y") if folder else (b"x", b"y", b"z"))
    old, is_folder = chance.choice([*nodes] or [None]), new in nodes and nodes[new].is_folder
    with suppress(BvfsError):
        match chance.randrange(13):
            case 0 | 1 | 2:
                tree.mkdir(new)
            case 3 | 4 | 5 if not is_folder:
                chance.choice((in_place, replace))(tree, new, b"%d" % tree.rows.head())
            case 6 | 7 | 8 | 9 if old:
                tree.move(old, new)
            case 10 | 11 | 12 if old:
                remove_all(tree, old)
    return new


@pytest.mark.parametrize("case", range(int(10 * SCALE)))
def test_numbers_outlast_any_turns_of_files_and_folders(tree, case):
    chance = random.Random(f"{SEED} {case}")
    for _ in range(4):
        path = chance.choice([b"/", *(shuffle_names(tree, chance) for _ in range(25))])
        policies = [{}, {"keep": 1}, {"deleted_only": True}]
        policies += [] if tree.node(path) else [{"everywhere": True}]
        prune_minding_numbers(tree, path, must_forget=False, **chance.choice(policies))


@pytest.mark.parametrize("policy", [{"deleted_only": True}, {"everywhere": True}])
def test_numbers_outlast_the_file_that_parted_two_logs(tree, policy):
    tree.write(b"/draft", b"first")
    tree.remove(b"/draft")
    tree.write(b"/doomed", b"replaced")
    for final in b"/doomed", b"/kept":
        tree.write(b"/draft", final)
        tree.move(b"/draft", final)
    tree.remove(b"/doomed")
    prune_minding_numbers(tree, b"/doomed", **policy)
    assert version_log.latest(version_log.of_path(tree.rows, b"/kept")) == 1


@pytest.mark.parametrize("saves", [0, 2])
def test_a_forgotten_file_that_is_made_again_does_not_enter_its_old_log(tree, saves):
    """A device sends its changes again, with their ids, after a server has lost commits."""
    tree.write(b"/f", b"stays")
    tree.apply([Link(tree.now(), tree.node(b"/f").id, ROOT, b"twin")])
    rename_over(tree, b"/f", b"goes")
    node = tree.node(b"/f").id
    tree.remove(b"/f")
    assert prune(tree, deleted_only=True) and not tree.rows.find_node(node)
    before = version_log.of_path(tree.rows, b"/f")
    tree.apply([Make(tree.now(), node, ROOT, b"again", stat.S_IFREG | 0o644, 0, 0)])
    for number in range(saves):
        tree.write(b"/again", b"other %d" % number)
    assert version_log.of_path(tree.rows, b"/f") == before


def test_numbers_outlast_the_folder_that_parted_two_logs(tree):
    for folder in b"/new", b"/app":
        tree.mkdir(folder)
    tree.write(b"/new/f", b"first")
    for folder in b"/new", b"/app":
        remove_all(tree, folder)
    tree.mkdir(b"/new")
    tree.write(b"/new/f", b"second")
    tree.move(b"/new", b"/app")
    tree.write(b"/app/f", b"third")
    prune_minding_numbers(tree, b"/app", deleted_only=True)


@pytest.mark.parametrize("policy", [{"deleted_only": True}, {"everywhere": True}])
@pytest.mark.parametrize("names", [[b"/y"], [b"/y", b"/z"]], ids=["once", "twice"])
def test_numbers_outlast_the_file_that_parted_two_folders(tree, policy, names):
    put(tree, b"/x", b"a stranger", b"/f")
    remove_all(tree, b"/x")
    tree.write(b"/x", b"a file")
    tree.move(b"/x", b"/doomed")
    tree.remove(b"/doomed")
    put(tree, b"/x", b"its own", b"/f")
    for old, new in pairwise([b"/x", *names]):
        tree.move(old, new)
    prune_minding_numbers(tree, b"/doomed", **policy)
    assert [each.number for each in version_log.of_path(tree.rows, names[-1] + b"/f")] == [1]


@pytest.mark.parametrize("out", [b"/f", b"/sub"], ids=["file", "folder"])
@pytest.mark.parametrize("names", [[b"/out"], [b"/out", b"/further"]], ids=["once", "twice"])
def test_numbers_outlast_a_move_out_of_a_folder_that_a_file_parted_from_another(tree, out, names):
    inside = b"/f" if out == b"/sub" else b""
    for data in b"a stranger", b"its own":
        tree.mkdir(b"/x")
        put(tree, b"/x" + out, data, inside)
        if data == b"a stranger":
            remove_all(tree, b"/x")
            tree.write(b"/x", b"a file")
            tree.move(b"/x", b"/doomed")
            tree.remove(b"/doomed")
    tree.move(b"/x", b"/y")
    for old, new in pairwise([b"/y" + out, *names]):
        tree.move(old, new)
    prune_minding_numbers(tree, b"/doomed", deleted_only=True)


@pytest.mark.parametrize("top", [b"/", b"/y"])
def test_numbers_outlast_a_folder_that_had_the_name_and_their_pin(tree, top):
    tree.mkdir(b"/z")
    tree.move(b"/z", b"/y")
    tree.write(b"/z", b"1")
    for path in b"/z", b"/y":
        tree.remove(path)
    assert prune(tree, b"/z", deleted_only=True)
    tree.write(b"/z", b"2")
    prune_minding_numbers(tree, top)


def test_a_purged_log_leaves_alone_the_numbers_of_one_that_it_shared_a_file_with(tree):
    put(tree, b"/x", b"1", b"/f")
    tree.move(b"/x/f", b"/y")
    tree.write(b"/x/f", b"2")
    for path in b"/y", b"/x":
        remove_all(tree, path)
    assert prune(tree, b"/y", everywhere=True)
    replace(tree, b"/x", b"a file")
    tree.move(b"/x", b"/y")
    tree.remove(b"/y")
    for folder in b"/x", b"/x/f":
        tree.mkdir(folder)
    put(tree, b"/y", b"3", b"/f")
    remove_all(tree, b"/y")
    prune_minding_numbers(tree, b"/y", deleted_only=True)


def test_the_old_and_the_new_path_of_a_moved_folder_keep_their_own_numbers(tree):
    for folder, saves in (b"/old", 2), (b"/new", 5), (b"/old", 3):
        tree.mkdir(folder)
        for number in range(saves):
            replace(tree, folder + b"/f", b"%d of %d" % (number, saves))
        if saves != 3:
            remove_all(tree, folder)
    tree.move(b"/old", b"/new")
    for turn in range(2):
        for number in range(2):
            tree.write(b"/new/f", b"%d in turn %d" % (number, turn))
        prune_minding_numbers(tree, keep=1)
        if not turn:
            tree.mkdir(b"/old")
            tree.write(b"/old/f", b"again")


def test_numbers_outlast_the_old_names_of_a_folder_that_moved_in(tree):
    for folder in b"/moved", b"/app":
        tree.mkdir(folder)
    for data in b"1", b"2":
        old = replace(tree, b"/moved/f", data)
    tree.remove(b"/moved/f")
    tree.write(b"/app/f", b"3")
    remove_all(tree, b"/app")
    tree.move(b"/moved", b"/app")
    tree.apply([TakeSnapshot(tree.now(), "later")])
    prune_minding_numbers(tree, b"/app", upto=old, whole_moments=True)


def test_a_folder_that_took_the_place_of_a_purged_one_shows_no_file_as_added(tree):
    for folder in b"/app", b"/new":
        tree.mkdir(folder)
        tree.write(folder + b"/f", folder)
    tree.write(b"/app/stays in the trash", b"1")
    with undoing.activity(tree) as swap:
        remove_all(tree, b"/app")
        tree.move(b"/new", b"/app")
    assert prune(tree, keep=1)
    with pytest.raises(Gone, match="is gone"):
        Effect(tree.rows, swap.id)


def test_no_undo_takes_a_forgotten_version_for_the_stub_before_it(tree):
    with undoing.activity(tree):
        replace(tree, b"/g", b"")
    with undoing.activity(tree) as filling:
        for data in b"0", b"1", b"2":
            tree.write(b"/g", data)
    with undoing.activity(tree) as editing:
        for data in b"3", b"4":
            tree.write(b"/g", data)
    assert prune(tree, b"/g", keep=1)
    with pytest.raises(BvfsError, match="were pruned"):
        undoing.plan(tree, editing)
    with pytest.raises(Gone):
        undoing.plan(tree, filling)


def test_an_undo_still_empties_a_file_that_began_empty(tree):
    tree.write(b"/f", b"replaced")
    replace(tree, b"/f", b"")
    with undoing.activity(tree) as filling:
        for data in b"1", b"2", b"3", b"4":
            tree.write(b"/f", data)
    assert prune(tree, keep=1)
    undoing.undo(tree, filling)
    assert tree.read(b"/f") == b""


def edit_and_keep(tree):
    tree.write(b"/f", b"1\n2\n3\n4\n")
    tree.apply([TakeSnapshot(tree.now(), "before")])
    with undoing.activity(tree) as editing:
        tree.write(b"/f", b"one\n2\n3\n4\n")
    tree.apply([TakeSnapshot(tree.now(), "after")])
    return editing


@pytest.mark.parametrize("save", [replace, backup_rename])
def test_an_undo_follows_a_moved_file_through_saves_that_are_forgotten(tree, save):
    editing = edit_and_keep(tree)
    tree.move(b"/f", b"/moved")
    for last in b"x", b"y", b"four":
        command(tree)
        save(tree, b"/moved", b"one\n2\n3\n%s\n" % last)
    assert prune(tree, keep=1)
    undoing.undo(tree, editing)
    assert undoing.texts(tree) == {b"/moved": b"1\n2\n3\nfour\n"}


def test_an_undo_follows_a_forgotten_file_that_was_made_long_before_it_took_over(tree):
    editing = edit_and_keep(tree)
    tree.write(b"/draft", b"one\n2\n3\nx\n")
    tree.write(b"/other", b"")
    tree.move(b"/draft", b"/f")
    tree.move(b"/f", b"/moved")
    replace(tree, b"/moved", b"one\n2\n3\nfour\n")
    assert prune(tree, keep=1)
    undoing.undo(tree, editing)
    assert tree.read(b"/moved") == b"1\n2\n3\nfour\n"


@pytest.mark.parametrize("between", ["deleted", "older", "another's"])
def test_an_undo_takes_no_stranger_for_a_file_once_what_parted_them_is_forgotten(tree, between):
    editing = edit_and_keep(tree)
    tree.write(b"/older", b"older than the end of the edit")
    with undoing.activity(tree, editing):
        tree.write(b"/also", b"1")
    tree.move(b"/f", b"/g")
    if between == "deleted":
        replace(tree, b"/g", b"saved")
        tree.remove(b"/g")
        command(tree)
        tree.write(b"/g", b"new")
    elif between == "older":
        tree.move(b"/older", b"/g")
    else:
        tree.remove(b"/g")
        with undoing.activity(tree):
            tree.write(b"/g", b"brief")
            tree.remove(b"/g")
    replace(tree, b"/g", b"one\n2\n3\na stranger\n")
    before = undoing.plan(tree, editing).changes()
    assert prune(tree, b"/g", keep=1)
    planned = undoing.plan(tree, editing)
    assert planned.conflicts
    assert planned.changes() == before


def test_an_undo_takes_no_namesake_in_a_new_folder_for_a_hard_link(tree):
    for folder in b"/a", b"/b":
        tree.mkdir(folder)
    tree.write(b"/b/link", b"linked")
    tree.link(b"/b/link", b"/a/f")
    with undoing.activity(tree) as removal:
        tree.remove(b"/a/f")
    remove_all(tree, b"/b")
    tree.mkdir(b"/b")
    tree.write(b"/b/link", b"another")
    undoing.undo(tree, removal)
    assert (tree.read(b"/a/f"), tree.read(b"/b/link")) == (b"linked", b"another")


def test_an_activity_that_began_before_the_horizon_stays_gone(tree):
    with undoing.activity(tree) as long:
        tree.write(b"/doomed", b"1")
    tree.write(b"/other", b"1")
    horizon = replace(tree, b"/other", b"2")
    with undoing.activity(tree, long):
        tree.write(b"/later", b"1")
    tree.remove(b"/doomed")
    assert prune(tree, upto=horizon, whole_moments=True)
    assert prune(tree, b"/doomed", deleted_only=True)
    with pytest.raises(Gone, match="is gone"):
        Effect(tree.rows, long.id)


def test_a_purge_takes_one_name_and_leaves_the_others_their_past(tree):
    tree.mkdir(b"/d")
    command(tree)
    tree.write(b"/d/unwanted", b"1")
    untouched = command(tree)
    seq = tree.write(b"/d/other", b"2")
    removal = command(tree)
    remove_all(tree, b"/d")
    assert prune(tree, b"/d/unwanted", deleted_only=True)
    assert not holds(tree, "unwanted")
    assert tree.read(b"/d/other", seq) == b"2"
    with pytest.raises(Gone, match="Whatever unwanted was"):
        tree.node(b"/d/unwanted", seq)
    with pytest.raises(Gone, match="Some of what /d held"):
        picture(tree.rows, seq)
    listed = [(each.activity.id, each.is_incomplete) for each in timeline.entries(tree.rows)]
    assert listed[:2] == [(removal, True), (untouched, False)]
    tree.apply(undelete.plan(tree.rows, b"/d", skip_nothing, tree.now())[0].operations)
    assert set(picture(tree.rows, NOW)) == {b"/", b"/d", b"/d/other"}


@pytest.mark.parametrize("mode", [stat.S_IFLNK, stat.S_IFREG], ids=["link", "empty"])
def test_a_purge_everywhere_takes_a_file_with_no_version_from_the_trash_of_any_name(tree, mode):
    tree.make(b"/secret", mode | 0o777, target=b"x" if mode == stat.S_IFLNK else None)
    tree.link(b"/secret", b"/other")
    replace(tree, b"/secret", b"1")
    for path in b"/other", b"/secret":
        tree.remove(path)
    assert prune(tree, b"/secret", everywhere=True)
    assert not list(trash.below(tree.rows, b"/"))
    assert not holds(tree, "secret")


def save_in_place(tree, path, data):
    for _ in range(4):
        tree.write(path, data)


SAVES = save_in_place, replace, rename_over, unlink_and_create


def edit_three(tree, save):
    """Returns the activities that made and then edited /a, /doomed and /z."""
    with undoing.activity(tree) as making:
        for path in b"/a", b"/doomed", b"/z":
            save_in_place(tree, path, b"old")
    with undoing.activity(tree) as editing:
        for path in b"/a", b"/doomed", b"/z":
            save(tree, path, b"new")
    return making, editing


@pytest.mark.parametrize("policy", [{"deleted_only": True}, {"everywhere": True}])
@pytest.mark.parametrize("save", SAVES)
def test_an_activity_outlasts_a_purged_file_and_is_undone_for_the_others(
    tree, monkeypatch, save, policy
):
    def require_no_false_step():
        for _, old, new in Effect(tree.rows, editing.id).everywhere():
            assert old and new

    monkeypatch.setattr(forgetting, "_NODES", 1)
    making, editing = edit_three(tree, save)
    command(tree)
    tree.remove(b"/doomed")
    assert prune(tree, b"/doomed", after_step=require_no_false_step, **policy)
    assert not holds(tree, "doomed")
    assert [(e.activity, e.is_incomplete, e.tally) for e in timeline.entries(tree.rows)][:2] == [
        (editing, True, Tally(modified=2, names=(b"a", b"z"))),
        (making, True, Tally(added=2, names=(b"a", b"z"))),
    ]
    assert undoing.plan(tree, editing).is_incomplete
    undoing.undo(tree, editing)
    assert (tree.read(b"/a"), tree.node(b"/doomed"), tree.read(b"/z")) == (b"old", None, b"old")
    undoing.undo(tree, making)
    assert set(picture(tree.rows, NOW)) == {b"/"}


@pytest.mark.parametrize("save", SAVES[1:])
@pytest.mark.parametrize("stays", ["old", "new"])
def test_an_activity_that_would_mislead_is_gone(tree, save, stays):
    """With one side of a save forgotten, its undo would delete the file, or bring it back."""
    tree.write(b"/f", b"old")
    if stays == "old":
        tree.apply([TakeSnapshot(tree.now(), "before")])
    with undoing.activity(tree) as editing:
        save(tree, b"/f", b"new")
        tree.write(b"/other", b"1")
    if stays == "old":
        tree.remove(b"/f")
    assert prune(tree, b"/f", **({"keep": 1} if stays == "new" else {"deleted_only": True}))
    assert editing not in [each.activity for each in timeline.entries(tree.rows)]
    with pytest.raises(Gone, match="is gone"):
        undoing.plan(tree, editing)


def test_a_prune_of_one_folder_minds_the_names_that_its_files_had_outside(tree):
    tree.mkdir(b"/a")
    tree.write(b"/f", b"1")
    with undoing.activity(tree) as rotation:
        tree.move(b"/f", b"/rotated")
        tree.write(b"/f", b"2")
    replace(tree, b"/f", b"3")
    tree.move(b"/f", b"/a/g")
    tree.write(b"/a/g", b"4")
    assert prune(tree, b"/a", keep=1)
    with pytest.raises(Gone):
        Effect(tree.rows, rotation.id)


@pytest.mark.parametrize(
    ("purged", "is_undone"),
    [(b"/r/.git/HEAD", False), (b"/r/db", False), (b"/r/.git", True), (b"/r/notes", True)],
)
def test_no_undo_brings_back_a_part_of_a_group(tree, purged, is_undone):
    for folder in b"/r", b"/r/.git":
        tree.mkdir(folder)
    for name in b".git/HEAD", b".git/config", b"db", b"db-wal", b"notes":
        tree.write(b"/r/" + name, bytes(512))
    whole = set(picture(tree.rows, NOW))
    with undoing.activity(tree) as removal:
        remove_all(tree, b"/r")
    assert prune(tree, purged, deleted_only=True)
    assert next(timeline.entries(tree.rows)).activity == removal
    if is_undone:
        undoing.undo(tree, removal)
        assert set(picture(tree.rows, NOW)) == {p for p in whole if not p.startswith(purged)}
    else:
        with pytest.raises(Gone, match="a part of a database or a repository"):
            undoing.plan(tree, removal)


def test_expired_scratch_costs_other_work_no_moment_and_no_undo(tree):
    tree.write(b"/notes", b"1")
    editor = command(tree)
    tree.write(b"/.notes.swp", b"swap")
    tree.mkdir(b"/node_modules")
    tree.write(b"/node_modules/left-pad", b"js")
    seq = tree.write(b"/notes", b"2")
    tree.remove(b"/.notes.swp")
    command(tree)
    remove_all(tree, b"/node_modules")
    assert prune(tree, whole_moments=True, scratch_only=Scratch(tree.rows))
    assert not any(holds(tree, name) for name in ("swp", "left-pad", "node_modules"))
    assert set(picture(tree.rows, seq)) == {b"/", b"/notes"}
    tree.apply(
        undoing.plan(tree, Activity(editor, "tester", "sh")).operations(tree.now(), tree.store)
    )
    assert tree.read(b"/notes") == b"1"


def test_a_snapshot_is_restored_around_a_secret_that_was_taken_out_of_it(tree):
    tree.write(b"/.env", b"old")
    tree.write(b"/code", b"1")
    seq = tree.apply([TakeSnapshot(tree.now(), "oops")])
    tree.remove(b"/.env")
    prune(tree, b"/.env", everywhere=True)
    assert not holds(tree, ".env")
    tree.write(b"/.env", b"new")
    tree.write(b"/code", b"2")
    then = Side(tree.node(b"/", seq), seq)
    erased = Erased(tree.rows, b"/", seq, Scratch(tree.rows))
    tree.apply(restoring.plan(tree.rows, b"/", then, erased.spare, tree.now()).operations)
    assert erased.passed_over == {b"/.env"}
    assert (tree.read(b"/.env"), tree.read(b"/code")) == (b"new", b"1")


@pytest.mark.parametrize("meanwhile", ["restored", "filled", "another prune"])
def test_a_stale_plan_forgets_nothing_that_is_needed_again(tree, meanwhile):
    tree.mkdir(b"/d")
    tree.make(b"/d/link", stat.S_IFLNK | 0o777, target=b"x")
    folder, link = tree.node(b"/d").id, tree.node(b"/d/link").id
    remove_all(tree, b"/d")
    with planning(tree.rows, b"/", Policy(deleted_only=True)) as plan:
        erasures = list(plan.operations(tree.now()))
        tree.apply(erasures)
        steps = [
            step
            for phase in forgetting.phases(plan, tree.now(), Scratch(tree.rows))
            for step in phase
        ]
    if meanwhile == "another prune":
        prune(tree, deleted_only=True)
    else:
        tree.apply([Link(tree.now(), folder, ROOT, b"d")])
        tree.write(b"/d/new", b"1")
        if meanwhile == "restored":
            tree.apply([Link(tree.now(), link, folder, b"link")])
    before = picture(tree.rows, NOW)
    tree.apply([*erasures, *steps])
    assert picture(tree.rows, NOW) == before
    assert not tree.check()


def test_ordered_allows_a_forgotten_range_and_no_other_hole(tree):
    for name in b"/a", b"/b":
        tree.write(name, b"1")
    tree.remove(b"/a")
    prune(tree, deleted_only=True)
    assert tree.rows.change(2).seq == 3
    assert not list(invariants.contradictions(tree.rows))
    tree.rows.write("DELETE FROM change WHERE seq = 3")
    assert ("The change before @4 is missing", None) in invariants.contradictions(tree.rows)


@pytest.mark.parametrize("policy", [{"keep": 1}, {}, {"deleted_only": True}])
def test_a_fork_is_merged_through_saves_and_moves_that_were_pruned(tree, policy):
    tree.mkdir(b"/origin")
    for name in b"a", b"b", b"c":
        tree.write(b"/origin/" + name, b"1\n2\n3\n4\n5\n")
    ours = fork(tree)
    for turn in b"x", b"y":
        for number in range(4):
            replace(tree, b"/fork/a", b"%s%d\n2\n3\n4\n5\n" % (turn, number))
            replace(tree, b"/fork/c", b"%s%d" % (turn, number))
        if turn == b"x":
            for last in b"four", b"five":
                replace(tree, b"/origin/a", b"1\n2\n3\n4\n%s\n" % last)
            tree.move(b"/origin/a", b"/origin/moved")
            replace(tree, b"/origin/moved", b"1\n2\n3\n4\nsix\n")
            tree.remove(b"/fork/b")
        assert prune(tree, **policy) or "deleted_only" in policy
        assert merge(tree) == []
        assert tree.read(b"/origin/moved") == turn + b"3\n2\n3\n4\nsix\n"
        assert (tree.read(b"/origin/c"), tree.node(b"/origin/b")) == (turn + b"3", None)
    remove_all(tree, ours.top)
    prune(tree)
    assert not forks.nodes(tree.rows)
    assert not tree.rows.query("SELECT 1 FROM twin")
    assert not tree.check()


def test_a_fork_in_the_trash_keeps_its_base(tree):
    tree.mkdir(b"/origin")
    tree.write(b"/origin/a", b"1")
    fork(tree)
    tree.write(b"/fork/b", b"1")
    old = tree.write(b"/fork/b", b"2")
    remove_all(tree, b"/fork")
    assert prune(tree, upto=old, whole_moments=True)
    tree.apply(undelete.plan(tree.rows, b"/fork", skip_nothing, tree.now())[0].operations)
    assert merge(tree) == []
    assert tree.read(b"/origin/b") == b"2"


def test_an_undo_leaves_scratch_of_which_it_knows_only_a_part(tree):
    tree.mkdir(b"/node_modules")
    tree.write(b"/node_modules/a", b"1")
    install = command(tree)
    replace(tree, b"/node_modules/a", b"2")
    tree.write(b"/lock", b"1")
    assert prune(tree, whole_moments=True, scratch_only=Scratch(tree.rows))
    planned = undoing.plan(tree, Activity(install, "tester", "sh"))
    tree.apply(planned.operations(tree.now(), tree.store))
    assert planned.left == [b"/node_modules/a"]
    assert (tree.read(b"/node_modules/a"), tree.node(b"/lock")) == (b"2", None)


def put(tree, path, data, inside):
    """A file, or a folder with that file inside."""
    if inside:
        tree.mkdir(path)
    tree.write(path + inside, data)


@pytest.mark.parametrize("is_retention", [False, True], ids=["purge", "retention"])
@pytest.mark.parametrize("inside", [b"", b"/f"], ids=["file", "folder"])
@pytest.mark.parametrize("is_deleted", [False, True], ids=["live", "deleted"])
def test_no_stranger_enters_a_past_once_what_parted_them_is_forgotten(
    tree, is_retention, inside, is_deleted
):
    put(tree, b"/draft", b"a stranger", inside)
    seq = tree.apply([TakeSnapshot(tree.now(), "then")])
    remove_all(tree, b"/draft")
    for final, below in (b"/doomed", b""), (b"/kept", inside):
        put(tree, b"/draft", final, below)
        tree.move(b"/draft", final)
    tree.remove(b"/doomed")
    retention = {"upto": tree.write(b"/other", b"1"), "whole_moments": True}
    if is_deleted:
        remove_all(tree, b"/kept")
    assert node_at(tree.rows, b"/kept" + inside, seq) is None
    assert prune(tree, **retention) if is_retention else prune(tree, b"/doomed", deleted_only=True)
    for path in b"/kept", b"/kept" + inside:
        with pytest.raises(Gone, match="before a rename, is gone"):
            node_at(tree.rows, path, seq)
    assert tree.read(b"/draft" + inside, seq) == b"a stranger"


@pytest.mark.parametrize("save", [*SAVES, backup_rename])
@pytest.mark.parametrize("moved_first", [False, True])
def test_a_moved_file_finds_its_snapshot_across_forgotten_saves(tree, save, moved_first):
    tree.write(b"/f", b"first")
    seq = tree.apply([TakeSnapshot(tree.now(), "then")])
    for data in b"1", b"2", b"3":
        save(tree, b"/f", data)
    if moved_first:
        tree.move(b"/f", b"/moved")
    assert prune(tree, keep=1)
    if not moved_first:
        tree.move(b"/f", b"/moved")
    assert node_at(tree.rows, b"/moved", seq) == tree.node(b"/f", seq)


@pytest.mark.parametrize(("moved", "path"), [(b"/d/f", b"/e"), (b"/d", b"/e/f")])
def test_what_is_forgotten_under_an_old_name_is_not_said_to_be_absent(tree, moved, path):
    before = tree.mkdir(b"/d")
    seq = tree.write(b"/d/f", b"1")
    replace(tree, b"/d/f", b"2")
    tree.move(moved, b"/e")
    assert prune(tree, keep=1)
    with pytest.raises(Gone):
        node_at(tree.rows, path, seq)
    assert node_at(tree.rows, path, before) is None
