import json
import os

from tests.mounts import bvfs


def test_doctor_passes_where_mounts_work_and_names_what_is_missing():
    assert all(f["ok"] for f in json.loads(bvfs("doctor", "--json").stdout) if f["required"])
    lacking = bvfs("doctor", prefix=("env", "PATH=/nowhere"), check=False)
    assert lacking.returncode == 1
    assert "Install the package fuse3" in lacking.stdout


def test_the_completion_script_asks_bvfs_and_bvfs_answers():
    assert "_BVFS_COMPLETE=bash_complete" in bvfs("completion", "bash").stdout
    for typed, expected in ("bvfs doc", "plain,doctor\n"), ("bvfs check --da", "plain,--data\n"):
        asking = ("_BVFS_COMPLETE=bash_complete", f"COMP_WORDS={typed}")
        answer = bvfs(prefix=("env", *asking, f"COMP_CWORD={typed.count(' ')}"))
        assert answer.stdout == expected


def test_root_unmounts_and_clears_a_dead_mount_where_fusermount3_is_confined(unmounted, folder):
    (folder / "bin").mkdir()
    (confined := folder / "bin/fusermount3").write_text("#!/bin/sh\necho denied >&2; exit 1\n")
    confined.chmod(0o755)
    unmounted.env = {"PATH": f"{confined.parent}:{os.environ['PATH']}"}
    unmounted.mount().kill()
    unmounted.mount().shell("echo kept >file")
    unmounted.umount()
    assert unmounted.bvfs("cat", "--vault", unmounted.vault, "file").stdout == "kept\n"
