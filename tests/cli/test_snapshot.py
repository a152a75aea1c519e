from tests.mounts import Mount, run


def names(mount):
    return [each["name"] for each in mount.json("snapshot", "list", "--vault", mount.vault)]


def test_a_snapshot_has_open_files_as_they_were(mount):
    with open(mount.path / "f", "wb", buffering=0) as file:
        file.write(b"so far")
        mount.bvfs("snapshot", "create", "s", mount.path)
        file.write(b", and more")
    assert mount.shell("cat .bvfs/snapshots/s/f") == "so far"


def test_prune_and_delete_take_only_what_they_name(mount):
    mount.shell("for name in auto-1 auto-2 mine auto-3; do bvfs snapshot create $name; done")
    mount.umount()
    prune = "snapshot", "prune", "auto-*", "--vault", mount.vault
    assert mount.bvfs(*prune, check=False).returncode == 2
    assert "auto-1" in mount.bvfs(*prune, "--keep-weekly", 1, "--dry-run").stdout
    assert len(names(mount)) == 4
    mount.bvfs(*prune, "--keep-daily", 1)
    assert names(mount) == ["mine", "auto-3"]
    mount.bvfs("snapshot", "delete", "mine", "--vault", mount.vault)
    assert names(mount) == ["auto-3"]


def test_a_moment_is_mounted_read_only_beside_the_live_mount(mount, folder):
    mount.shell("mkdir d; echo 1 >d/f; ln -s d/f link; bvfs snapshot create s; rm -r d")
    with Mount(folder / "then", mount.vault) as then:
        then.mount("--at", "s")
        assert then.daemon.pid != mount.daemon.pid
        assert then.shell("ls -a; cat link") == ".\n..\nd\nlink\n1\n"
        assert "Read-only" in run("touch", then.path / "new", check=False).stderr
    mount.shell("echo still >mounted")
