import random
from itertools import islice

import pytest

from bvfs.model.activities import IN_PART, Activity, begin
from bvfs.model.errors import BvfsError
from bvfs.model.operations import Erase, SetAttrs, TakeSnapshot
from bvfs.model.units import DAY, HOUR, format_time
from bvfs.namespace import paths
from bvfs.namespace.history import timeline
from bvfs.namespace.history.effects import Effect
from bvfs.namespace.history.tallies import Tallies, Tally
from bvfs.namespace.rules import tree_rules
from bvfs.namespace.scratch import Scratch
from tests.mounts import SEED
from tests.namespace.history.test_effects import change_something


def write_as(tree, program, *files, author="ann", **more):
    tree.by = begin(author, program, **more)
    for path in files:
        top = b""
        for name in paths.parts(path)[:-1]:
            if not tree.node(top := top + b"/" + name):
                tree.mkdir(top)
        tree.write(path, b"%06d" % tree.rows.head())
    return tree.by.id


def programs(tree, top=b"/", **options):
    return [entry.activity.program for entry in timeline.entries(tree.rows, top, **options)]


def tallies(tree, top=b"/", **options):
    return {e.activity.program: e.tally for e in timeline.entries(tree.rows, top, **options)}


def test_activities_that_took_turns_come_once_by_their_last_change(tree):
    write_as(tree, "first", b"/a")
    turns = [begin("ann", "make"), begin("bob", "npm")]
    for number in range(101):
        tree.by = turns[number % 2]
        tree.write(b"/%d" % number, b"%d" % number)
    found = tallies(tree)
    assert {name: each.added for name, each in found.items()} == {"make": 51, "npm": 50, "first": 1}
    assert list(found) == ["make", "npm", "first"]
    assert programs(tree, author="bob") == programs(tree, program="npm") == ["npm"]


def test_what_stays_out_without_everything(tree):
    write_as(tree, "clone", b"/.git/index", b"/.git/config", b"/.git/hooks/a.sample", b"/f")
    write_as(tree, "npm", b"/node_modules/x/.git/config", b"/node_modules/y")
    write_as(tree, "status", b"/.git/index")
    write_as(tree, "branch", b"/.git/refs/heads/index", b"/.git/logs/refs/heads/index")
    write_as(tree, "hook", b"/.git/hooks/pre-commit", b"/a", b"/b", b"/c")
    write_as(tree, "chown")
    tree.apply([SetAttrs(tree.now(), tree.node(b"/f").id, uid=5)])
    write_as(tree, "touch")
    tree.apply([SetAttrs(tree.now(), tree.node(b"/f").id, mtime=5)])
    write_as(tree, "same")
    tree.write(b"/temporary", tree.read(b"/f"))
    tree.apply([SetAttrs(tree.now(), tree.node(b"/temporary").id, uid=5)])
    tree.move(b"/temporary", b"/f")
    assert tallies(tree) == {
        "chown": Tally(names=(b"f",)),
        "hook": Tally(added=3, names=(b".git/hooks/pre-commit", b"a", b"b")),
        "branch": Tally(names=(b".git/refs/heads/index",)),
        "clone": Tally(added=1, names=(b".git/config", b"f")),
    }
    everything = tallies(tree, everything=True)
    assert (everything["npm"].added, everything["status"].modified) == (2, 1)
    assert tallies(tree, b"/node_modules")["npm"].added == 2


@pytest.mark.parametrize("first_look", [1, 40])
def test_a_path_has_the_same_timeline_by_either_way_of_finding_it(tree, monkeypatch, first_look):
    monkeypatch.setattr(timeline, "_FIRST_LOOK", first_look)
    monkeypatch.setattr(timeline, "_ROWS_A_LOOK", first_look * 2)
    chance, activities = random.Random(SEED), [begin("ann", str(number)) for number in range(40)]
    for number in range(400):
        tree.by = activities[min(number // 10 + chance.randrange(2), 39)]
        change_something(tree, b"/", chance)
    skip = Scratch(tree.rows).skip_below(b"/")
    effects = sorted((Effect(tree.rows, by.id) for by in activities), key=lambda each: -each.last)
    kept = [
        {path: usual for path, usual, _ in Tallies(tree.rows, each, skip, None).at_every_path()}
        for each in effects
    ]
    for top in b"/a", b"/b", b"/c", b"/a/a", b"/b/c", b"/c/a/b":
        expected = [
            (effect.activity.program, tally)
            for effect, by_path in zip(effects, kept, strict=True)
            if (tally := by_path.get(top, Tally())).names
        ]
        assert list(tallies(tree, top).items()) == expected, f"seed {SEED}"
    assert len(programs(tree, b"/a")) > 1


def test_the_cost_of_the_latest_and_of_a_quiet_path_does_not_grow(tree, monkeypatch):
    write_as(tree, "old", b"/quiet/f")

    def queries():
        for number in range(50):
            write_as(tree, "busy", b"/busy/%d" % number)
        asked, query = [], tree.rows.query
        with monkeypatch.context() as patch:
            patch.setattr(tree.rows, "query", lambda *a: asked.append(a) or query(*a))
            assert programs(tree, b"/quiet") == ["old"]
            assert len(list(islice(timeline.entries(tree.rows), 5))) == 5
        return len(asked)

    queries()
    assert queries() == queries()


def test_a_span_of_time_takes_offline_work_by_when_it_was_done(tree):
    start = tree.time
    write_as(tree, "early", b"/a")
    tree.apply([TakeSnapshot(tree.now(), "between")])
    tree.time = start + 2 * DAY
    write_as(tree, "late", b"/b")
    offline = SetAttrs(start + DAY, tree.node(b"/a").id, mode=0o755)
    tree.catalog.run(tree_rules.apply, offline, begin("bob", "offline"), start + DAY)
    before, after = (format_time(start + DAY + shift) for shift in (-HOUR, HOUR))
    assert next(timeline.entries(tree.rows)).end == start + DAY
    assert programs(tree, since=after) == ["late"]
    assert programs(tree, until=after) == ["offline", "early"]
    assert programs(tree, since=before, until=after) == ["offline"]
    assert programs(tree, since=format_time(start + DAY)[:10]) == ["offline", "late"]
    assert programs(tree, since="between") == ["offline", "late"]
    assert programs(tree, until="between") == ["early"]
    assert (len(programs(tree, since="1999-01-01")), programs(tree, until="1999-01-01")) == (3, [])
    assert (len(programs(tree, until="2999-01-01")), programs(tree, until="1500-01-01")) == (3, [])
    with pytest.raises(BvfsError, match="neither a snapshot's name nor a time"):
        programs(tree, since="whenever")


def test_an_activity_whose_versions_were_pruned_keeps_its_place(tree):
    names = ["one", "two", "three", "four"]
    ids = [write_as(tree, name, b"/d/f") for name in names]
    file = tree.node(b"/d/f").id
    tree.by = begin("ann", "prune")
    tree.apply([Erase(tree.now(), tuple((file, number) for number in (1, 2, 3)))])
    assert programs(tree) == programs(tree, b"/d/f") == names[::-1]
    [[(old, new)]] = Effect(tree.rows, ids[1]).names.values()
    assert (old.version, new.version) == (1, 2)


def test_work_in_a_sandbox_shows_only_inside_it(tree):
    write_as(tree, "cp", b"/f")
    write_as(tree, "agent", b"/.bvfs/forks/a/f")
    assert programs(tree, everything=True) == ["cp"]
    assert tallies(tree, b"/.bvfs/forks/a") == {"agent": Tally(added=1, names=(b"f",))}


def test_an_undo_counts_until_it_is_undone_and_only_if_it_is_whole(tree):
    sed = write_as(tree, "sed", b"/f")
    write_as(tree, "undo", b"/f", undoes=sed, name=IN_PART)
    assert timeline.undone_by(tree.rows, sed) is None
    undo = write_as(tree, "undo", b"/f", undoes=sed)
    assert timeline.undone_by(tree.rows, sed) == undo
    redo = write_as(tree, "undo", b"/f", undoes=undo)
    assert [timeline.undone_by(tree.rows, each) for each in (sed, undo)] == [None, redo]
    tree.by = Activity(77, "eve", "undo", undoes=77)
    tree.write(b"/f", b"ring")
    assert timeline.undone_by(tree.rows, 77) is None
