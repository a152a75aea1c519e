import json
import os


def test_check_names_damaged_files_and_past_versions(plain):
    for path, text in ("/a", "precious bytes"), ("/a", "later"), ("/dir/b", "precious bytes"):
        plain("put", "-", path, input=text)
    assert plain.json("check", "--data") == {"ok": True, "problems": []}
    with plain.damaged(b"precious"):
        plain("check")
        text = plain("check", "--data", check=False)
        listed = plain("check", "/dir", "--data", "--json", check=False)
    assert (text.returncode, listed.returncode) == (1, 1)
    assert "\n/a (the version of @2): Chunk" in text.stdout
    assert "\n/dir/b: Chunk" in text.stdout
    assert {each["path"] for each in json.loads(listed.stdout)["problems"]} == {None, "/dir/b"}
    assert "No such file" in plain.refusal("check", "/never")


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


def test_check_finds_an_index_that_disagrees_with_its_table(plain):
    plain("put", "-", "/unusual-name")
    catalog = plain.vault / "catalog.db"
    sound = catalog.read_bytes()
    catalog.write_bytes(sound.replace(b"unusual-name", b"unusual-nama", 1))
    assert "catalog's file is damaged" in plain("check", check=False).stdout
    catalog.write_bytes(sound)
