import pytest

ALL = ["a", "dir", "dir/b", "dir/sub", "dir/sub/c", "link"]


@pytest.fixture
def filled(plain, folder):
    for name in "a", "dir/b", "dir/sub/c":
        (folder / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "in" / name).write_text(name)
    (folder / "in/link").symlink_to("dir")
    plain("put", f"{folder}/in/.", "/")
    return plain


def test_byte_free_copying_moving_and_removing(filled):
    stored = filled.json("stats")["stored_bytes"]
    filled("cp", "-r", "dir/b", "dir/sub", "/")
    filled("mv", "a", "link/")
    filled("mv", "sub", "renamed/")
    filled("rm", "-rf", "dir/sub", "dir/sub/c", "link/", "absent")
    assert filled.paths() == ["b", "dir", "dir/a", "dir/b", "renamed", "renamed/c"]
    assert filled.json("stats")["stored_bytes"] == stored


def test_what_is_wrong_is_named_and_changes_nothing(filled):
    for *command, cause in [
        ("cp", "absent", "x", "absent: No such file"),
        ("cp", "a", "new/", "Not a directory"),
        ("cp", "a", "dir/b", "new", "Not a directory"),
        ("cp", "dir", "link/sub", "inside itself"),
        ("mv", "dir", "a", "Not a directory"),
        ("mv", "a", "../out", "leads out of the vault"),
        ("rm", "/", "top folder"),
        ("rm", "a", "absent", "No such file"),
        ("ls", "a/", "Not a directory"),
    ]:
        assert cause in filled.refusal(*command)
    for path in "", "dir/.":
        assert filled("rm", path, check=False).returncode == 2
    assert filled.paths() == ALL


def test_a_dry_run_only_tells(filled):
    assert filled.json("cp", "a", "dir/b", "--dry-run")["overwritten"] == ["/dir/b"]
    assert "Would overwrite /dir/b" in filled("mv", "a", "dir/b", "--dry-run").stdout
    assert filled.json("rm", "dir", "--dry-run")["removed"] == 4
    assert (filled.paths(), filled("get", "dir/b", "-").stdout) == (ALL, "dir/b")


def test_ls_shows_a_folder_a_file_and_odd_names_safely(filled):
    filled("put", "-", b"/dir/\x1b[2J\n\xff")
    assert filled("ls", "link").stdout == "\\x1b[2J\\n\\xff\nb\nsub\n"
    assert filled.json("ls", "dir")[0]["name"] == "\x1b[2J\n\udcff"
    [file] = filled.json("ls", "dir/b")
    assert (file["name"], file["type"], file["size"]) == ("b", "document", 5)
    assert filled("ls", "-l").stdout.endswith(" link -> dir\n")


def test_a_file_open_for_writing_stops_a_removal_before_it_starts(mount):
    (mount.path / "dir").mkdir()
    (mount.path / "dir/z").write_text("z")
    with open(mount.path / "dir/open", "w"):
        refused = mount.bvfs("rm", "dir", cwd=mount.path, check=False)
    assert "/dir/open is open for writing" in refused.stderr
    assert (mount.path / "dir/z").exists()
    mount.bvfs("mv", "dir", "moved", cwd=mount.path)
    assert (mount.path / "moved/z").read_text() == "z"
    mount.bvfs("rm", "moved", cwd=mount.path)
    assert list(mount.path.iterdir()) == []
