import pytest

from benchmark.scale import filling
from benchmark.scale.trial import MOUNT, Result
from benchmark.suites.scale import _section
from bvfs.catalog import scans
from bvfs.catalog.tables import snapshots
from bvfs.control.session import open_session
from bvfs.folder.layout import VaultFolder
from bvfs.upkeep.check import check


@pytest.mark.parametrize(
    ("shape", "files", "versions", "named_moments"),
    [
        (filling.many_files, 120, 120, 0),
        (filling.many_entries, 120, 120, 0),
        (filling.many_versions, 1, 120, 0),
        (filling.many_snapshots, 121, 241, 120),
        (filling.deep_folders, 1, 1, 0),
    ],
)
def test_a_filled_vault_is_sound_and_shares_no_chunk(
    tmp_path, shape, files, versions, named_moments
):
    filling.fill(tmp_path / "vault", shape, 120)
    with open_session(VaultFolder(tmp_path / "vault")) as session:
        rows = session.rows
        assert check(rows, session.reader, session.packs, data=True) == []
        saved, _, chunks, _ = scans.store_totals(rows)
        assert (scans.file_totals(rows)[0], saved, chunks) == (files + 1, versions + 1, saved)
        assert len(snapshots.every(rows)) == named_moments


def test_each_missed_target_is_marked():
    usual = Result({"quick": 1, "slow": 1, MOUNT: 1}, 100 << 20, 1)
    large = Result({"quick": 13, "slow": 13.1, MOUNT: 1}, 512 << 20, 2)
    lines = _section("files", (1, 10), usual, large).splitlines()
    assert [line.split("|")[1].strip() for line in lines if "missed" in line] == [
        "slow",
        "The daemon's peak memory at 10",
        "`mount` with 10 files",
        "Renaming the top folder, against a file",
    ]
