"""`search`, `grep` and `index` as they are typed, and the index that a mount keeps."""

import json
import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from bvfs.search.index import ContentState, DamagedIndex, reading
from tests.documents import saved
from tests.mounts import bvfs, eventually, noise, run


def write(mount, files):
    for name, text in files.items():
        (mount.path / name).parent.mkdir(parents=True, exist_ok=True)
        (mount.path / name).write_bytes(os.fsencode(text))


def searched(mount, *args):
    return sorted(hit["path"] for hit in mount.json("search", *args, cwd=mount.path, check=False))


def grepped(mount, *args):
    return mount.bvfs("grep", *args, cwd=mount.path).stdout.splitlines()


def test_paths_output_and_exit_codes(mount):
    write(mount, {"a/one": "hay\nneedle \x1b[2J\n", "two": "needle"})
    assert grepped(mount, "-rn", "needle") == ["a/one:2:needle \x1b[2J", "two:1:needle"]
    assert grepped(mount, "-l", "needle", "a/", "./two") == ["a/one", "./two"]
    assert grepped(mount, "needle", "two") == ["1:needle"]
    [line] = mount.json("grep", "hay", "/a", "--vault", mount.vault)
    assert line == {"path": "/a/one", "line": 1, "text": "hay"}
    assert searched(mount, "needle", "a") == ["one"]
    printed = mount.bvfs("search", "needle", "a", cwd=mount.path).stdout
    assert printed == "a/one\n    needle \\x1b[2J\n"
    for args, code, complaint in [
        (["grep", "absent"], 1, ""),
        (["search", "absent"], 1, ""),
        (["grep", "a("], 2, "-F"),
        (["grep", "x", "gone"], 1, "No such file"),
        (["search", "x", "gone"], 1, "No such file"),
    ]:
        done = mount.bvfs(*args, cwd=mount.path, check=False)
        assert (done.returncode, done.stdout) == (code, "") and complaint in done.stderr


def test_scratch_and_git_are_left_out_unless_asked_for(mount):
    write(mount, dict.fromkeys(["kept", ".git/config", "node_modules/m/x", "db.log"], "needle"))
    for _ in ("with no index", "with one"):
        assert grepped(mount, "-l", "needle") == ["db.log", "kept"]
        assert len(grepped(mount, "-l", "needle", "--all")) == 4
        assert grepped(mount, "-l", "needle", "node_modules/m") == ["node_modules/m/x"]
        assert searched(mount, "needle") == ["db.log", "kept"]
    assert len(searched(mount, "needle", "--all")) == 4
    mount.bvfs("config", mount.path, "scratch", "--add", "*.log")
    assert grepped(mount, "-l", "needle") == searched(mount, "needle") == ["kept"]


def test_index_names_what_it_skips_and_survives_damage(mount):
    write(mount, {"text": "needle", "photo": noise(1, 999), "paper.pdf": "%PDF-1.7 torn"})
    said = mount.bvfs("index", mount.path).stdout
    assert "3 files" in said and "photo: binary" in said and "paper.pdf: broken" in said
    index = mount.vault / "index.db"
    index.write_bytes(index.read_bytes()[:16384].ljust(index.stat().st_size, b"?"))
    assert grepped(mount, "needle") == ["text:1:needle"]
    assert mount.bvfs("index", mount.path, "--rebuild").stdout == said


@pytest.mark.parametrize("erase", [["prune", "--keep", "1"], ["trash", "purge"]])
def test_erased_content_leaves_no_trace_in_the_index(mount, erase):
    def index_bytes():
        return b"".join(path.read_bytes() for path in mount.vault.glob("index.*"))

    write(mount, {"kept": "needle", "zqname": "the password is xyzzyplugh"})
    mount.bvfs("index", mount.path)
    assert b"xyzzyplugh" in index_bytes() and b"zqname" in index_bytes()
    (mount.path / "zqname").unlink() if "purge" in erase else write(mount, {"zqname": "none"})
    mount.bvfs(*erase, mount.path)
    assert b"yzzyplugh" not in index_bytes()
    assert (b"zqname" in index_bytes()) == ("prune" in erase)
    assert searched(mount, "needle") == ["kept"]


def test_grep_names_a_pruned_version_and_goes_on(mount):
    write(mount, {"a": "needle", "b": "needle"})
    seq = mount.json("sync", mount.path)["seq"]
    write(mount, {"a": "hay"})
    mount.bvfs("index", mount.path)
    mount.bvfs("prune", mount.path, "--keep", "1")
    done = mount.bvfs("grep", "needle", "--at", f"@{seq}", cwd=mount.path, check=False)
    assert (done.returncode, done.stdout) == (1, "b:1:needle\n")
    assert "a: This version was pruned" in done.stderr


def test_an_encrypted_vault_keeps_no_index_unless_told_to(unmounted):
    unmounted.env = {"BVFS_PASSPHRASE": "open sesame"}
    unmounted.bvfs("init", unmounted.vault, "--encrypt")
    mount, index = unmounted.mount(), unmounted.vault / "index.db"
    write(mount, {"a": "needle"})
    assert searched(mount, "needle") == grepped(mount, "-l", "needle") == ["a"]
    assert "config indexing" in mount.bvfs("index", mount.path, check=False).stderr
    assert not index.exists()
    mount.bvfs("config", mount.path, "indexing", "manual")
    assert searched(mount, "needle") == ["a"] and index.exists()
    mount.bvfs("config", mount.path, "indexing", "off")
    assert not index.exists()


def test_on_a_bucket_indexing_downloads_nothing_unless_asked_to(bucket, proxy, unmounted):
    mount = unmounted.mount("--store", bucket.url)
    write(mount, {"far": "needle far"})
    mount.umount()
    shutil.rmtree(mount.vault / "cache")
    proxy.reset_counts()
    assert "1 file, not on this machine" in bvfs("index", "--vault", mount.vault).stderr
    assert not proxy.requests["GET"]
    mount.mount()
    write(mount, {"near": "needle near"})
    proxy.reset_counts()
    assert searched(mount, "needle") == ["near"] and searched(mount, "far") == ["far"]
    assert mount.json("index", mount.path, "--download")["skipped"] == []
    assert searched(mount, "needle") == grepped(mount, "-l", "needle") == ["far", "near"]


def test_a_search_is_a_folder_of_links(mount):
    write(mount, {"a/notes.txt": "red apple", "a/b/notes.txt": "apple pie", "c": "apple"})
    view = mount.path / "a/.bvfs/search"
    assert (view / "apple/notes.txt").read_text() == "red apple"
    assert sorted(os.listdir(view / "apple")) == ["notes (2).txt", "notes.txt"]
    assert (view / "apple/notes (2).txt").resolve() == mount.path / "a/b/notes.txt"
    write(mount, {"a/notes.txt": "pear"})
    assert [path.read_text() for path in (view / "apple").iterdir()] == ["apple pie"]
    assert os.listdir(view / "--absent") == os.listdir(view) == []


def test_a_quiet_mount_indexes_in_a_process_that_then_ends(mount):
    def is_indexed():
        with suppress(DamagedIndex), reading(mount.vault / "index.db") as index:
            return index.run("SELECT state FROM content") == [(ContentState.TRIGRAMS,)]

    write(mount, {"a": "needle"})
    children = Path(f"/proc/{mount.daemon.pid}/task/{mount.daemon.pid}/children")
    before = children.read_text()
    assert len(before.split()) == 1  # The dead man's switch.
    assert not is_indexed()
    eventually(is_indexed, "the index", seconds=120)
    eventually(lambda: children.read_text() == before, "the indexer's end")


@pytest.mark.parametrize(
    "module", ["bvfs.cli.search.grep", "bvfs.cli.setup.config", "bvfs.mount.daemon"]
)
def test_only_searching_imports_what_it_needs(module):
    loaded = run(sys.executable, "-c", f"import sys, {module}; print(*sys.modules)").stdout.split()
    assert not {"numpy", "pypdfium2", "bvfs.search.extraction"} & set(loaded)


def test_folders_are_found_and_what_is_known_only_by_name_is_counted(mount):
    files = {"plans/old plans/a": "x", "plans/photo": noise(1, 999), "plans/torn": "%PDF-1.7"}
    write(mount, files | {"photo": noise(1, 999), "sheet": saved("xlsx")})
    done = mount.bvfs("search", "plans", cwd=mount.path)
    assert sorted(done.stdout.splitlines()) == ["plans/", "plans/old plans/"]
    assert "Known only by name: 3 files (binary: 2, broken or locked PDF: 1)" in done.stderr
    done = mount.bvfs("search", "plans", "plans", "--json", cwd=mount.path)
    assert [(hit["path"], hit["kind"]) for hit in json.loads(done.stdout)] == [
        ("old plans", "folder")
    ]
    assert "2 files" in done.stderr
    assert mount.bvfs("search", "x", "plans/old plans", cwd=mount.path).stderr == ""
    assert searched(mount, "qcell") == ["sheet"] and grepped(mount, "-l", "^x*$", "plans/old plans")
    shutil.rmtree(mount.path / "plans")
    write(mount, {"plans": "now a file"})
    assert [hit["kind"] for hit in mount.json("search", "plans", mount.path)] == ["file"]
