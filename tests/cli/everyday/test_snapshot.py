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


def test_a_path_in_a_view_of_the_past_never_stands_for_the_present(mount, folder):
    mount.shell("echo then >f; bvfs snapshot create s; echo now >f")
    with Mount(folder / "then", mount.vault) as then:
        then.mount("--at", "s")
        for view in (then.path, mount.path / ".bvfs/snapshots/s"):
            for command in (["cat", "f"], ["rm", "f"], ["get", "f", folder / "out"]):
                refused = mount.bvfs(*command, cwd=view, check=False)
                assert (refused.returncode, "read-only view" in refused.stderr) == (1, True)
            assert [each["name"] for each in mount.json("snapshot", "list", view)] == ["s"]
    assert mount.shell("cat f") == "now\n"


def test_mounting_a_moment_asks_for_the_vault(unmounted):
    refused = unmounted.bvfs("mount", unmounted.path, "--at", "1h", check=False)
    assert (refused.returncode, "--vault" in refused.stderr) == (2, True)
