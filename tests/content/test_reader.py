import pytest

from bvfs.catalog.tables import chunks
from bvfs.content import manifest
from bvfs.content.manifest import Run
from bvfs.content.pack import pack_key
from bvfs.content.reader import same_bytes
from bvfs.model.errors import Damaged
from bvfs.model.limits import MIB
from bvfs.model.records import Content


def content_of(tree, runs):
    root, _ = manifest.build(runs, tree.coding.digest)
    return Content(root, sum(run.length for run in runs), 0, None)


def test_runs_and_holes_stream_in_bounded_pieces(tree):
    chunk = tree.store(b"abcdef").digest
    content = content_of(tree, [Run(chunk, 1, 2), Run(None, 0, 3 * MIB), Run(chunk, 5, 1)])
    pieces = list(tree.reader.stream(content))
    assert b"".join(pieces) == b"bc" + bytes(3 * MIB) + b"f"
    assert max(map(len, pieces)) <= MIB


def test_a_chunk_reads_the_same_once_its_pack_is_in_the_store(tree):
    tree.write(b"/file", b"bytes")
    tree.ship()
    assert tree.read(b"/file") == b"bytes"


def test_a_damaged_copy_is_passed_over_for_a_sound_one(tree):
    chunk = tree.store(b"bytes").digest
    [sound] = chunks.locate(tree.rows, chunk)
    assert tree.packs.fetch(chunk, [sound._replace(offset=0), sound]) == b"bytes"


@pytest.mark.parametrize(("left", "cause"), [(None, "missing"), (b"BVFS", "cut short")])
def test_a_lost_pack_is_an_error_that_names_it(tree, left, cause):
    tree.write(b"/file", b"bytes")
    pack = tree.ship()
    path = tree.packs.store.path(pack_key(pack))
    path.unlink()
    if left:
        path.write_bytes(left)
    with pytest.raises(Damaged, match=f"{pack.hex()} is {cause}"):
        tree.read(b"/file")


def test_a_run_past_its_chunk_or_into_no_chunk_is_damage(tree):
    for run in Run(tree.store(b"abc").digest, 2, 2), Run(b"unknown", 0, 1):
        with pytest.raises(Damaged):
            list(tree.reader.stream(content_of(tree, [run])))


def test_bytes_are_compared_however_they_were_cut(tree):
    whole, start, end = (tree.store(data).digest for data in (b"ab\0\0c", b"ab", b"xc"))
    one = content_of(tree, [Run(whole, 0, 5), Run(None, 0, 2**50)])
    for last, expected in (1, True), (0, False):
        pieces = [Run(start, 0, 2), Run(None, 0, 2), Run(end, last, 1), Run(None, 0, 2**50)]
        assert same_bytes(tree.reader, one, content_of(tree, pieces)) is expected
