import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.operations import Save
from bvfs.namespace.history import version_log
from bvfs.namespace.history.chains import node_at
from tests.saves import SAVES, rename_over


def log(tree, path):
    versions = [version for _, version in version_log.of_path(tree.rows, path)]
    return [b"".join(tree.reader.stream(version.content)) for version in versions]


@pytest.mark.parametrize("first", SAVES)
@pytest.mark.parametrize("second", SAVES)
def test_history_follows_the_name_and_then_a_rename(tree, first, second):
    tree.write(b"/notes", b"1")
    first(tree, b"/notes", b"2")
    second(tree, b"/notes", b"3")
    assert log(tree, b"/notes") == [b"1", b"2", b"3"]
    tree.move(b"/notes", b"/final")
    second(tree, b"/final", b"4")
    assert log(tree, b"/final") == [b"1", b"2", b"3", b"4"]
    tree.remove(b"/final")
    assert log(tree, b"/final") == [b"1", b"2", b"3", b"4"]


@pytest.mark.parametrize("save", SAVES)
def test_saving_the_same_bytes_adds_no_version(tree, save):
    tree.write(b"/notes", b"1")
    save(tree, b"/notes", b"1")
    assert log(tree, b"/notes") == [b"1"]


def test_a_shared_temporary_name_does_not_mix_files(tree):
    rename_over(tree, b"/a", b"a1")
    tree.remove(b"/a")
    rename_over(tree, b"/b", b"b1")
    rename_over(tree, b"/c", b"c1")
    assert [log(tree, path) for path in (b"/a", b"/b", b"/c")] == [[b"a1"], [b"b1"], [b"c1"]]


def test_history_crosses_a_folder_made_again_and_renamed(tree):
    for data in (b"1", b"2"):
        tree.mkdir(b"/d")
        tree.write(b"/d/f", data)
        tree.remove(b"/d/f")
        tree.remove(b"/d")
    tree.mkdir(b"/d")
    assert log(tree, b"/d/f") == [b"1", b"2"]
    then = tree.write(b"/d/f", b"3")
    tree.move(b"/d", b"/e")
    tree.write(b"/e/f", b"4")
    assert log(tree, b"/e/f") == [b"1", b"2", b"3", b"4"]
    assert log(tree, b"/d/f") == [b"1", b"2", b"3"]
    assert node_at(tree.rows, b"/e/f", then) == tree.node(b"/d/f", then)


def test_a_rotated_logs_later_lines_are_not_in_the_old_names_history(tree):
    tree.write(b"/log", b"early")
    tree.move(b"/log", b"/log.1")
    tree.write(b"/log.1", b"early late")
    tree.write(b"/log", b"next")
    assert log(tree, b"/log") == [b"early", b"next"]
    assert log(tree, b"/log.1") == [b"early", b"early late"]


def test_a_file_that_returns_to_its_name_is_the_newest_version(tree):
    tree.write(b"/f", b"1")
    tree.move(b"/f", b"/aside")
    tree.write(b"/f", b"2")
    back = tree.move(b"/aside", b"/f")
    assert log(tree, b"/f") == [b"1", b"2", b"1"]
    assert version_log.numbered(tree.rows, b"/f", 3).seq == back


def test_a_file_that_was_never_written_has_one_empty_version(tree):
    tree.make(b"/f", 0o100644)
    assert log(tree, b"/f") == [b""]


def test_a_superseded_version_is_hidden(tree):
    tree.write(b"/db", b"closed")
    tree.write(b"/db", b"timed")
    node = tree.node(b"/db")
    tree.apply([Save(tree.now(), node.id, node.version, tree.store(b"later"), None, True)])
    assert log(tree, b"/db") == [b"closed", b"later"]


def test_pruning_keeps_the_numbers(tree):
    tree.write(b"/f", b"1")
    rename_over(tree, b"/f", b"1")
    last = tree.write(b"/f", b"2")
    tree.rows.write("UPDATE version SET manifest = NULL WHERE seq < ?", last)
    kept = [(n, v.content is not None) for n, v in version_log.of_path(tree.rows, b"/f")]
    assert kept == [(1, False), (2, True)]


def test_thousands_of_renames_do_not_exhaust_the_stack(tree):
    tree.write(b"/0", b"x")
    for n in range(1200):
        tree.move(b"/%d" % n, b"/%d" % (n + 1))
    assert log(tree, b"/1200") == [b"x"]


@pytest.mark.parametrize("number", [0, 2, -1])
def test_a_missing_version_names_the_latest(tree, number):
    tree.write(b"/f", b"1")
    with pytest.raises(BvfsError, match="its latest is version 1"):
        version_log.numbered(tree.rows, b"/f", number)
