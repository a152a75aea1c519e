import pytest

from bvfs.catalog.tables import labels as label_rows
from bvfs.model.ids import ROOT
from bvfs.model.labels import LabelKind
from bvfs.model.operations import Link, Purge, Rename
from bvfs.model.units import HOUR
from bvfs.namespace import paths
from bvfs.namespace.conflicts.conflict_table import ConflictResolver
from bvfs.namespace.conflicts.intents import Aliases, Intent
from bvfs.namespace.history.diff import Side
from bvfs.namespace.labels import inheritance, labels
from bvfs.namespace.plans.restore import tree as restoring
from bvfs.namespace.plans.restore.plan import sparing

NOTE = b"/d/note"


def exchange(tree, one, other):
    places = *paths.place(tree.rows, one), *paths.place(tree.rows, other)
    tree.apply([Rename(tree.now(), tree.node(one).id, *places, tree.node(other).id, True)])


# Each step is a verb and names in /d.
SAVES = {
    "in place": "write note",
    "sed": "write tmp; move tmp note",
    "sed with a backup": "write tmp; move note note.bak; move tmp note",
    "git": "remove note; write note",
    "vim": "move note note~; write note; remove note~",
    "emacs": "move note note~; write note",
    "jetbrains": "write note_new; move note note_old; move note_new note; remove note_old",
    "word": "write new.tmp; move note old.tmp; move new.tmp note; remove old.tmp",
    "exchange": "write tmp; exchange tmp note; remove tmp",
    "link": "write tmp; remove note; link tmp note; remove tmp",
    "given up": "move note note~; write note; move note~ note",
}


def run(tree, script):
    for verb, *names in map(str.split, script.split(";")):
        found = [b"/d/" + name.encode() for name in names]
        if verb == "write":
            tree.write(*found, b"%d" % tree.now())
        elif verb == "exchange":
            exchange(tree, *found)
        else:
            getattr(tree, verb)(*found)


def label(tree):
    note, index, now = tree.node(NOTE).id, tree.node(b"/index").id, tree.now()
    return [
        labels.tagging(now, note, "red"),
        labels.describing(now, note, "state", "draft"),
        labels.linking(now, note, index, "up"),
        labels.linking(now, index, note, "down"),
    ]


def tagged(tree, tag="red"):
    nodes = labels.LabelFilter((tag,)).nodes(tree.rows)
    return sorted(path for node in nodes for path in paths.paths_of(tree.rows, node))


def assert_labelled(tree):
    rows, note, index = tree.rows, tree.node(NOTE).id, tree.node(b"/index").id
    assert tagged(tree) == [NOTE]
    assert labels.meta_of(rows, note) == {"state": "draft"}
    links = {
        (each.node, each.name, each.value) for each in label_rows.of_kind(rows, LabelKind.LINK)
    }
    assert links == {(note, index, b"up"), (index, note, b"down")}
    assert tree.check() == []


@pytest.fixture
def bare(tree):
    tree.mkdir(b"/d")
    tree.write(NOTE, b"first")
    tree.write(b"/index", b"index")
    return tree


@pytest.fixture
def labelled(bare):
    bare.apply(label(bare))
    return bare


def restore(tree, seq):
    then = Side(tree.rows.node(ROOT, seq), seq)
    tree.apply(restoring.plan(tree.rows, b"/", then, sparing(), tree.now()).operations)


@pytest.mark.parametrize("editor", SAVES)
def test_labels_survive_saves_and_a_restore_from_before_them(labelled, editor):
    before = labelled.rows.head()
    for _ in range(3):
        run(labelled, SAVES[editor])
        assert_labelled(labelled)
    labelled.apply([labels.tagging(labelled.now(), labelled.node(NOTE).id, "later")])
    restore(labelled, before)
    assert_labelled(labelled)
    assert tagged(labelled, "later") == [NOTE]


@pytest.mark.parametrize("editor", SAVES)
def test_a_removed_tag_does_not_come_back_with_a_save(labelled, editor):
    run(labelled, SAVES[editor])
    seq = labelled.rows.head()
    labelled.apply([labels.tagging(labelled.now(), labelled.node(NOTE).id, "red", present=False)])
    run(labelled, f"link note twin; remove twin; {SAVES[editor]}")
    assert tagged(labelled) == []
    assert labels.tags_of(labelled.rows, labelled.node(NOTE, seq).id, seq) == ["red"]


@pytest.mark.parametrize("editor", SAVES)
def test_labels_from_a_device_that_missed_the_saves_reach_the_file(bare, editor):
    late = label(bare)
    run(bare, SAVES[editor])
    run(bare, SAVES[editor])
    resolver = ConflictResolver(bare.rows, "laptop", Aliases(), lambda op: bare.apply([op]))
    for operation in late:
        resolver.settle(Intent(operation))
    assert_labelled(bare)


def test_labels_survive_a_checkout_that_removes_the_folder_too(labelled):
    for path in NOTE, b"/d", b"/index":
        labelled.remove(path)
    labelled.write(b"/note", b"of the same name, elsewhere")
    labelled.write(b"/index", b"new")
    labelled.mkdir(b"/d")
    labelled.write(NOTE, b"new")
    assert_labelled(labelled)


def test_a_file_that_was_moved_keeps_its_labels_to_itself(labelled):
    run(labelled, "move note note.1; write note")
    assert tagged(labelled) == [b"/d/note.1"]
    labelled.time += HOUR
    run(labelled, "remove note.1")
    assert tagged(labelled) == []


def test_a_backup_that_is_given_a_name_of_its_own_keeps_its_labels(labelled):
    run(labelled, "move note note.bak; move note.bak other; write note")
    assert tagged(labelled) == [b"/d/other"]


def test_both_hard_links_keep_the_labels_when_a_save_parts_them(labelled):
    run(labelled, "link note twin; write tmp; move tmp note")
    assert tagged(labelled) == [NOTE, b"/d/twin"]


def test_an_undeleted_file_has_its_labels_under_any_name(labelled):
    node = labelled.node(NOTE).id
    labelled.remove(NOTE)
    labelled.apply([Link(labelled.now(), node, ROOT, b"back")])
    labelled.write(NOTE, b"another")
    assert tagged(labelled) == [b"/back"]


@pytest.mark.parametrize("name", [b"/d/a", b"/d/z"])
def test_undoing_a_move_over_a_file_gives_it_its_labels_back(labelled, name):
    before = labelled.write(name, b"another")
    labelled.move(name, NOTE)
    restore(labelled, before)
    assert NOTE in tagged(labelled)


def test_nothing_is_inherited_from_a_purged_file_or_by_a_folder(labelled):
    node = labelled.node(NOTE).id
    labelled.remove(NOTE)
    labelled.mkdir(NOTE)
    assert tagged(labelled) == []
    labelled.remove(NOTE)
    labelled.apply([Purge(labelled.now(), (node,))])
    labelled.write(NOTE, b"new")
    assert tagged(labelled) == []


def test_a_vault_with_no_labels_never_looks_for_them(bare, monkeypatch):
    monkeypatch.delattr(inheritance, "follow")
    for script in SAVES.values():
        run(bare, script)
    assert bare.rows.query("SELECT count(*) FROM label") == [(0,)]
