import os


def test_root_unmounts_and_clears_a_dead_mount_where_fusermount3_is_confined(unmounted, folder):
    (folder / "bin").mkdir()
    (confined := folder / "bin/fusermount3").write_text("#!/bin/sh\necho denied >&2; exit 1\n")
    confined.chmod(0o755)
    unmounted.env = {"PATH": f"{confined.parent}:{os.environ['PATH']}"}
    unmounted.mount().kill()
    unmounted.mount().shell("echo kept >file")
    unmounted.umount()
    assert unmounted.bvfs("cat", "--vault", unmounted.vault, "file").stdout == "kept\n"
