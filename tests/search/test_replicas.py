"""The index of a replica, whose latest changes a rebase may number anew."""

from bvfs.commands.search import tree_of
from bvfs.control.session import open_session
from bvfs.model.progress import SILENT
from bvfs.search import index
from bvfs.search.extraction import Extractor
from bvfs.search.file_tree import FileTree, Scope
from bvfs.search.grep import Pattern, candidates
from bvfs.search.indexer import Indexer, follow
from tests.replicas import converge


def follow_paths(device):
    with open_session(device.folder) as session, index.writing(device.folder.index) as opened:
        follow(opened, tree_of(session, download=False))


def known(device):
    with open_session(device.folder) as session:
        tree, seq = tree_of(session, download=False), session.rows.head()
        return candidates(tree, device.folder.index, Pattern(b"."), Scope(), seq)


async def test_a_rebase_that_keeps_the_last_seq_and_change_is_noticed(pair):
    one, two = pair
    await one.write(b"/f", b"first")
    await converge(one, two)
    await two.write(b"/f", b"the edit wins")
    await two.sync()
    await one.remove(b"/f")
    await one.write(b"/g", b"later")
    last = one.rows.change(await one.commits.settle(open_files=False))
    follow_paths(one)
    await one.pull()
    await one.commits.commit()
    assert one.rows.change(one.rows.head())[:2] == last[:2]
    assert [file.path for file in known(one)] == [b"/f", b"/g"]


async def test_a_version_that_became_other_bytes_is_not_indexed_as_the_first(pair):
    one, two = pair
    await one.write(b"/f", b"first")
    await converge(one, two)
    await two.write(b"/f", b"theirs")
    await two.sync()
    await one.write(b"/f", b"ours")
    await one.settle()
    follow_paths(one)
    assert (await converge(one, two))[b"f"] == b"theirs"
    with index.writing(one.folder.index) as opened:
        tree = FileTree(one.rows, one.parts.reader, None)
        Indexer(opened, tree, Extractor()).read_new(Scope(), SILENT)
        assert opened.run("SELECT rowid FROM words WHERE words MATCH 'theirs'") == []


def test_a_mount_of_a_subtree_finds_what_is_moved_into_it(mount_replica):
    whole = mount_replica("whole")
    whole.shell("mkdir team out; echo a needle >team/f; echo no needle >out/g; bvfs sync")
    part = mount_replica("part", "--path", "/team")
    assert part.shell("bvfs grep needle; ls .bvfs/search/needle") == "f:1:a needle\nf\n"
    whole.shell("mv out team/in; mv team/f f; bvfs sync")
    assert part.shell("bvfs sync >/dev/null; bvfs grep needle") == "in/g:1:no needle\n"
    assert [hit["path"] for hit in part.json("search", "needle", part.path)] == ["in/g"]
