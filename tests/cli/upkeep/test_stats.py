import os


def test_stats_count_what_is_shared_once_and_name_the_costly_past(mount):
    big, small = os.urandom(50_000), os.urandom(1000)
    (mount.path / "dir").mkdir()
    for name, data in ("dir/a", big), ("dir/b", big), ("dir/b", small), ("c", big[:9000]):
        (mount.path / name).write_bytes(data)
    (mount.path / "c").rename(mount.path / "c~")
    (mount.path / "c").write_bytes(small)
    (mount.path / "c~").unlink()
    whole = mount.json("stats", mount.path, "--top", 5)
    assert whole.pop("top") == [
        {"path": str(mount.path / "c"), "versions": 1, "stored_bytes": 9000}
    ]
    assert whole.pop("total_bytes") > whole.pop("catalog_bytes") + 60_000
    assert whole == {
        "files": 3,
        "versions": 5,
        "logical_bytes": 52_000,
        "stored_bytes": 60_000,
        "chunks": 3,
        "packs": 1,
    }
    part = mount.json("stats", cwd=mount.path / "dir")
    assert (part["files"], part["versions"], part["stored_bytes"]) == (2, 3, 51_000)
    assert "50.8 KiB" in mount.bvfs("stats", mount.path).stdout
