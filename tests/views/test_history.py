import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT
from bvfs.namespace.history.chains import Chains
from bvfs.views import history
from bvfs.views.history import History
from tests.held import held_by


def test_a_pruned_version_is_unlisted_and_reads_as_an_error(tree):
    tree.write(b"/f", b"1")
    tree.write(b"/f", b"2")
    tree.rows.write("UPDATE version SET manifest = NULL WHERE number = 1")
    versions = History(ROOT, b"f", tree.node(b"/f"))
    assert [name for name, _ in versions.children(tree.rows)] == [b"2"]
    with pytest.raises(BvfsError, match="pruned"):
        versions.child(tree.rows, b"1").content(tree.rows)


def test_only_a_few_files_versions_stay_in_memory(tree):
    for number in range(50):
        tree.write(b"/%d" % number, b"x")
    tops = [History(ROOT, b"", tree.node(b"/")) for _ in range(5)]
    files = [view for top in tops for _, view in top.children(tree.rows)]
    assert len(files) == 250 and all(file.child(tree.rows, b"1") for file in files)
    assert not [name for name in held_by(tops, files) if name.startswith("_Saved")]
    assert len(history._recent) <= 8


def test_looking_a_file_up_again_does_not_read_its_chain_again(tree, monkeypatch):
    tree.write(b"/f", b"1")
    top, of, asked = History(ROOT, b"", tree.node(b"/")), Chains.of, []
    monkeypatch.setattr(Chains, "of", lambda *all_: asked.append(all_) or of(*all_))
    assert all(top.child(tree.rows, b"f").child(tree.rows, b"1") for _ in range(20))
    assert len(asked) == 2 and top.child(tree.rows, b"g") is None
    tree.write(b"/g", b"2")
    assert top.child(tree.rows, b"g")
