import os

from tests.mounts import require_programs, run


def test_history_follows_the_name_through_real_programs(mount, folder):
    require_programs("sed", "vim", "rsync", "git")
    (folder / "outside").write_text("four\n")
    git = "git -c user.name=t -c user.email=t@example.com"
    mount.shell(
        f"""mkdir d; cd d; echo one >f
        git init -q; git add f; {git} commit -qm first
        sed -i s/one/two/ f
        vim -u NONE -N -es -c 'set backupskip= writebackup backupcopy=no' -c s/two/three/ -c wq f
        rsync -I {folder}/outside f
        git checkout -q f
        cd ..; mv d e; echo six >e/f""",
    )
    assert mount.versions("e/f") == [b"one\n", b"two\n", b"three\n", b"four\n", b"one\n", b"six\n"]
    assert mount.json("trash", "list", mount.path) == []
    mount.shell("rm -rf e; mkdir e; echo seven >e/f")
    newest = mount.json("log", mount.path / "e/f")[0]
    assert (newest["version"], newest["size"]) == (7, 6)


def test_a_logged_time_and_seq_lead_back_to_that_version(mount):
    mount.shell("echo 1 >f; echo 2 >f; echo 3 >f; rm f")
    log = mount.json("log", mount.path / "f")
    mount.umount()
    for entry in log:
        for when in (entry["time"], f"@{entry['seq']}"):
            done = mount.bvfs("cat", "f", "--vault", mount.vault, "--at", when)
            assert done.stdout == f"{entry['version']}\n"
            assert f"@{entry['seq']}" in done.stderr


def test_a_folders_log_has_the_changes_under_it(mount):
    mount.shell("mkdir d; echo 1 >d/a; echo x >outside; mv d/a d/b; mv d e; rm e/b")
    log = [(entry["change"], entry["path"]) for entry in mount.json("log", mount.path / "e")]
    assert log[::-1] == [
        ("added", "."),
        ("added", "a"),
        ("modified", "a"),
        ("renamed", "b"),
        ("renamed", "."),
        ("deleted", "b"),
    ]


def test_what_does_not_exist_names_the_cause(mount):
    mount.shell("echo 1 >f")
    for arguments, cause in [
        (("cat", "f", "--version", "9"), "no version 9"),
        (("cat", "f", "--at", "1999-01-01"), "before the vault began"),
        (("cat", "f", "--at", "whenever"), "neither a snapshot's name nor a time"),
        (("cat", "f", "--at", "@1"), "did not exist"),
        (("cat", "."), "folder"),
        (("log", "nothing"), "never existed"),
    ]:
        done = mount.bvfs(*arguments, cwd=mount.path, check=False)
        assert (done.returncode, done.stdout) == (1, "")
        assert cause in done.stderr
    both = mount.bvfs("cat", "f", "--version", 1, "--at", "now", cwd=mount.path, check=False)
    assert both.returncode == 2


def test_odd_names_print_safely_and_survive_json(mount):
    name = os.fsdecode(b"line\nbreak \x1b[31m \xff")
    (mount.path / name).write_text("x")
    mount.bvfs("snapshot", "create", "s", mount.path)
    (mount.path / name).unlink()
    for command in (["trash", "list"], ["diff", "--from", "s"], ["log"]):
        assert name in [entry["path"] for entry in mount.json(*command, mount.path)]
        printed = mount.bvfs(*command, mount.path).stdout
        assert "break" in printed
        assert all(line.replace("\t", "").isprintable() for line in printed.split("\n"))
    undo = mount.bvfs("restore", mount.path / name).stdout.splitlines()[-1]
    assert undo.isprintable()
    assert (mount.path / name).read_text() == "x"
    run("bash", "-c", undo[undo.index("bvfs restore") :])
    assert os.listdir(mount.path) == []
