import random

import pytest

from bvfs.model.activities import Activity, spelled
from bvfs.model.errors import BvfsError
from bvfs.model.operations import SetAttrs, SetXattr
from bvfs.namespace import paths
from bvfs.namespace.history import effects
from bvfs.namespace.history.diff import Comparison, Side
from bvfs.namespace.history.effects import Effect
from bvfs.namespace.scratch import Scratch
from tests.mounts import SCALE, SEED
from tests.namespace.plans.test_pruning import TAG

SED, OTHER = Activity(0xABCD1 << 40, "ann", "sed"), Activity(0xABCD2 << 40, "bob", "vim")


def told(differences):
    return {(d.kind, *dict.fromkeys([d.old_path, d.path])) for d in differences}


def effect(tree, by=SED, *scope):
    return told(Effect(tree.rows, by.id).differences(*scope))


def test_temporary_names_and_the_work_of_others_never_show(tree):
    tree.mkdir(b"/d")
    for name in b"d/a", b"d/b", b"gone", b"mode":
        tree.write(b"/" + name, name)
    for name in b"/d/a", b"/d/b":
        tree.by = SED
        tree.write(b"/d/sedX1", b"new " + name)
        tree.by = OTHER
        tree.write(b"/d/notes", name)
        tree.by = SED
        tree.move(b"/d/sedX1", name)
    tree.remove(b"/gone")
    tree.apply([SetAttrs(tree.now(), tree.node(b"/mode").id, mode=0o755)])
    changed = {("modified", name) for name in (b"d/a", b"d/b", b"mode")}
    assert effect(tree) == {*changed, ("deleted", b"gone")}
    assert effect(tree, OTHER) == {("added", b"d/notes")}
    names = Effect(tree.rows, SED.id).names
    assert {name: len(steps) for (_, name), steps in names.items()} == dict.fromkeys(
        [b"a", b"b", b"gone", b"mode"], 1
    )


def test_a_change_by_another_in_between_parts_the_transitions(tree):
    tree.write(b"/f", b"0")
    for by, data in (SED, b"1"), (OTHER, b"2"), (SED, b"3"), (OTHER, b"4"):
        tree.by = by
        tree.write(b"/f", data)
    [steps] = Effect(tree.rows, SED.id).names.values()
    assert [(old.version, new.version) for old, new in steps] == [(1, 2), (3, 4)]


def test_a_moved_folder_takes_its_files_along_in_each_scope(tree):
    for folder in b"/p", b"/p/d", b"/p/d/e":
        tree.mkdir(folder)
    tree.write(b"/p/d/e/f", b"f")
    tree.write(b"/p/d/g", b"g")
    tree.by = SED
    tree.move(b"/p/d", b"/moved")
    tree.write(b"/moved/new", b"new")
    tree.by = OTHER
    tree.write(b"/moved/theirs", b"theirs")
    renames = {("renamed", b"p/d/" + name, b"moved/" + name) for name in (b"e/f", b"g")}
    assert effect(tree) == {*renames, ("added", b"moved/new")}
    assert effect(tree, SED, b"/p") == {("deleted", b"d/e/f"), ("deleted", b"d/g")}
    assert effect(tree, SED, b"/moved/e/f") == {("added", b"")}
    assert {name for _, name in Effect(tree.rows, SED.id).names} == {b"d", b"moved", b"new"}


def test_a_folder_that_another_moved_or_removed_is_no_part_of_it(tree):
    tree.mkdir(b"/d")
    tree.write(b"/d/old", b"old")
    tree.by = SED
    tree.write(b"/d/one", b"1")
    tree.by = OTHER
    tree.move(b"/d", b"/e")
    tree.by = SED
    tree.write(b"/e/two", b"2")
    tree.mkdir(b"/d")
    tree.by = OTHER
    for path in b"/e/old", b"/e/one", b"/e/two", b"/e":
        tree.remove(path)
    assert effect(tree) == {("added", b"e/one"), ("added", b"e/two")}


def test_hard_links_and_attributes(tree):
    tree.write(b"/f", b"1")
    tree.link(b"/f", b"/g")
    tree.write(b"/tagged", b"1")
    tree.write(b"/touched", b"1")
    tree.by = SED
    tree.write(b"/f", b"2")
    tree.apply([SetXattr(tree.now(), tree.node(b"/tagged").id, b"user.a", b"1")])
    tree.apply([SetAttrs(tree.now(), tree.node(b"/touched").id, mtime=5)])
    assert effect(tree) == {("modified", b"f"), ("modified", b"g")}
    assert [pair.path for pair in Effect(tree.rows, SED.id).pairs()] == [b"f", b"g", b"tagged"]


def test_scratch_is_left_out_unless_it_is_the_top(tree):
    tree.by = SED
    for folder in b"/node_modules", b"/target", b"/.git":
        tree.mkdir(folder)
        tree.write(folder + b"/x", folder)
    tree.write(b"/target/CACHEDIR.TAG", TAG)
    tree.write(b"/work", b"work")
    for top, name in (b"/", b"work"), (b"/node_modules", b"x"):
        assert effect(tree, SED, top, Scratch(tree.rows).skip_below(top)) == {("added", name)}


def test_an_id_is_found_by_its_start(tree):
    for tree.by in SED, OTHER:
        tree.write(b"/f", tree.by.program.encode())
    assert effects.find(tree.rows, spelled(SED.id)[:6].upper()) == SED.id
    refusals = {
        "0abcd": "several",
        "7777": "no activity 7777",
        "ffff": "no activity",
        "\x1b": r"x1b",
    }
    for text, cause in refusals.items():
        with pytest.raises(BvfsError, match=cause):
            effects.find(tree.rows, text)


def test_the_cost_follows_the_activity_and_not_what_came_between(tree, monkeypatch):
    def work(count):
        tree.by = by = Activity(100 + count, "ann", "make")
        tree.write(b"/first%d" % count, b"1")
        tree.by = OTHER
        for number in range(count):
            tree.write(b"/other%d" % number, b"%d" % count)
        tree.by = by
        tree.write(b"/last%d" % count, b"2")
        read, query = [], tree.rows.query
        with monkeypatch.context() as patch:
            patch.setattr(tree.rows, "query", lambda *a: read.append(query(*a)) or read[-1])
            assert len(effect(tree, by)) == 2
        return len(read), sum(map(len, read))

    assert work(1) == work(40)


def change_something(tree, top, chance):
    held = {paths.join(top, p): n for p, n in paths.walk(tree.rows, tree.node(top))}
    folder = chance.choice([path for path, node in held.items() if node.is_folder])
    new, path = paths.join(folder, chance.choice([b"a", b"b", b"c"])), chance.choice([*held])
    node, kind = held[path], chance.randrange(7)
    try:
        if kind == 0:
            tree.mkdir(new)
        elif kind < 3:
            tree.write(new, chance.randbytes(6))
        elif kind == 3 and node.is_file:
            tree.link(path, new)
        elif kind == 4 and node.is_file:
            tree.apply([SetAttrs(tree.now(), node.id, mode=chance.choice([0o644, 0o755]))])
        elif path != top:
            tree.remove(path) if kind == 5 else tree.move(path, new)
    except BvfsError:
        pass


def test_interleaved_random_work_has_the_effect_that_a_diff_of_its_folder_shows(tree):
    chance, tops = random.Random(SEED), (b"/one", b"/two")
    for top in tops:
        tree.mkdir(top)
    for turn in range(int(40 * SCALE)):
        then = tree.rows.head()
        workers = {top: Activity(10 + 2 * turn + n, "ann", "job") for n, top in enumerate(tops)}
        for top in chance.choices(tops, k=30):
            tree.by = workers[top]
            change_something(tree, top, chance)
        for top, by in workers.items():
            sides = (Side(tree.node(top, seq), seq) for seq in (then, tree.rows.head()))
            if expected := told(Comparison(tree.rows, *sides).differences()):
                assert effect(tree, by, top) == expected, f"seed {SEED}, turn {turn}"
