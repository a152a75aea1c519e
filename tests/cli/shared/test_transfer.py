import errno
import os
import stat
from contextlib import closing

import pytest

from bvfs.control.session import open_session
from bvfs.folder.layout import VaultFolder
from bvfs.model.limits import GIB, MIB
from tests.mounts import bvfs, run
from tests.namespace.rules.test_acl import NAMED

ODD = os.fsdecode(b"odd\n\x1b[31m\xff")


@pytest.fixture
def source(folder, root):
    top = folder / "source"
    (top / "sub/empty").mkdir(parents=True)
    (top / "sub/file").write_bytes(os.urandom(5 * MIB))
    (top / ODD).write_text("odd")
    (top / "nothing").touch()
    os.link(top / "sub/file", top / "twin")
    os.symlink("/etc/passwd", top / "link")
    os.mkfifo(top / "fifo")
    os.mknod(top / "null", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    with open(top / "sparse", "wb") as sparse:
        sparse.seek(8 * MIB)
        sparse.write(b"island")
        sparse.truncate(16 * MIB)
    os.setxattr(top / "twin", "user.note", b"\0\xff")
    os.setxattr(top / ODD, "system.posix_acl_access", NAMED)
    os.setxattr(top / "sub", "system.posix_acl_default", NAMED)
    os.chown(top / "twin", 7, 8)
    os.chmod(top / "twin", 0o6755)
    os.utime(top / "twin", ns=(1, -1_500_000_001))
    os.chmod(top / "sub", 0o555)
    return top


def differences(one, other):
    return run("rsync", "-naHAXci", "--delete", "--modify-window=-1", f"{one}/", other).stdout


def test_a_tree_goes_in_and_out_with_all_that_cp_keeps(plain, source, folder):
    assert plain.json("put", source, "/new/folder")["files"] == 8
    plain("cp", "/new/folder", "/copy")
    plain("get", "/copy", folder / "out")
    assert differences(source, folder / "out") == ""
    assert (folder / "out/sparse").stat().st_blocks * 512 < MIB


def test_what_is_put_shows_at_once_through_the_mount(mount, source):
    assert not (mount.path / "source").exists()
    mount.bvfs("put", source, mount.path)
    assert differences(source, mount.path / "source") == ""
    (source / ODD).write_text("newer")
    report = mount.json("put", source / ODD, mount.path / "source")
    assert report["overwritten"] == [str(mount.path / "source" / ODD)]
    assert (mount.path / "source" / ODD).read_text() == "newer"


def test_holes_cost_no_time_and_no_space(plain, folder):
    with open(folder / "huge", "wb") as huge:
        huge.truncate(500 * GIB)
    plain("put", folder / "huge", "/")
    plain("get", "/huge", folder / "back")
    assert ((folder / "back").stat().st_size, (folder / "back").stat().st_blocks) == (500 * GIB, 0)
    assert plain.json("stats")["chunks"] == 0


def test_standard_input_and_output(plain):
    for text in "first", "second", "second":
        plain("put", "-", "/notes", input=text)
    assert plain("get", "/notes", "-").stdout == "second"
    assert plain.json("stats")["versions"] == 2
    assert plain("put", "-", "/", check=False).returncode == 2
    assert "not a file" in plain.refusal("get", "/", "-")


def test_a_file_that_misstates_its_size_is_read_to_its_end(plain):
    plain("put", "/proc/version", "/")
    with open("/proc/version") as version:
        assert plain("get", "/version", "-").stdout == version.read()


def test_a_trailing_dot_stands_for_the_contents(plain, folder):
    (folder / "in").mkdir()
    (folder / "in/a").write_text("a")
    plain("put", f"{folder}/in/.", "/")
    plain("put", folder / "in", "/")
    plain("put", folder / "in/a", "/made/")
    assert plain.paths() == ["a", "in", "in/a", "made", "made/a"]
    (folder / "out").mkdir()
    plain("get", "/in/.", folder / "out")
    plain("get", "/in", folder / "out")
    assert sorted(os.listdir(folder / "out")) == ["a", "in"]


def test_a_dry_run_names_what_it_would_overwrite_and_changes_nothing(plain, folder):
    plain("put", "-", "/a", input="vault")
    (folder / "a").write_text("local")
    assert plain.json("put", folder / "a", "/", "--dry-run")["overwritten"] == ["/a"]
    assert plain.json("get", "/a", folder, "--dry-run")["overwritten"] == [str(folder / "a")]
    plain("put", folder / "a", "/deep/b", "--dry-run")
    assert (plain.paths(), plain("get", "/a", "-").stdout) == (["a"], "vault")
    assert (folder / "a").read_text() == "local"


def test_put_goes_on_past_what_it_cannot_copy_and_leaves_out_the_vault(plain, folder):
    for name in ".bvfs/inner", "clash/inner", "sound":
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("x")
    plain("put", "-", "/clash")
    message = plain.refusal("put", f"{folder}/.", "/")
    assert "reserved" in message
    assert "/clash: Not a directory" in message
    assert plain.paths() == ["clash", "sound"]


def test_a_file_that_fails_half_way_leaves_no_bytes_in_the_next(plain):
    def failing():
        yield 0, b"x" * 5 * MIB
        raise OSError(errno.EIO, "a bad sector")

    with open_session(VaultFolder(plain.vault)) as session:
        with pytest.raises(OSError, match="bad sector"), closing(failing()) as pieces:
            session.store(pieces)
        assert session.store([(0, b"next")]).size == 4


def test_get_never_writes_outside_its_target(plain, folder):
    for name in "symlinked", "linked", "sub/file":
        plain("put", "-", f"/{name}", input="from the vault")
    outside, target = folder / "outside", folder / "target"
    outside.mkdir()
    target.mkdir()
    (outside / "file").write_text("mine")
    (target / "symlinked").symlink_to(outside / "file")
    (target / "linked").hardlink_to(outside / "file")
    (target / "sub").symlink_to(outside)
    assert "sub: Not a directory" in plain.refusal("get", "/", target)
    assert (outside / "file").read_text() == "mine"
    assert {(target / name).read_text() for name in ("symlinked", "linked")} == {"from the vault"}


def test_get_keeps_the_local_file_when_the_vaults_is_damaged_and_fetches_the_rest(plain, folder):
    plain("put", "-", "/bad", input="precious bytes")
    plain("put", "-", "/good", input="sound")
    (folder / "out").mkdir()
    (folder / "out/bad").write_text("local")
    with plain.damaged(b"precious"):
        assert "out/bad: Chunk" in plain.refusal("get", "/", folder / "out")
    assert {p.name: p.read_text() for p in (folder / "out").iterdir()} == {
        "bad": "local",
        "good": "sound",
    }


def test_a_user_who_is_not_root_copies_what_it_may_and_owns_the_copies(folder, root):
    def as_user(*args, **options):
        prefix = ("setpriv", "--reuid=4000", "--regid=4000", "--clear-groups")
        return bvfs(*args, prefix=prefix, cwd=folder / "home", **options)

    (folder / "home").mkdir()
    os.chown(folder / "home", 4000, 4000)
    (folder / "in").mkdir()
    for name, mode in ("secret", 0o600), ("tool", 0o4555):
        (folder / "in" / name).write_text(name)
        os.setxattr(folder / "in" / name, "user.note", b"kept")
        (folder / "in" / name).chmod(mode)
    (folder / "in").chmod(0o555)
    as_user("init", "vault")
    done = as_user("put", "--vault", "vault", folder / "in", "/", check=False)
    assert done.returncode == 1
    assert "secret: Permission denied" in done.stderr
    as_user("get", "--vault", "vault", "/in", "out")
    [tool] = (folder / "home/out").iterdir()
    assert (tool.stat().st_uid, stat.S_IMODE(tool.stat().st_mode)) == (4000, 0o555)
    assert os.getxattr(tool, "user.note") == b"kept"


def test_no_copy_touches_the_vaults_own_files(plain, tmp_path):
    os.link(catalog := plain.vault / "catalog.db", link := tmp_path / "link")
    (tmp_path / "tree" / plain.vault.name).mkdir(parents=True)
    (tmp_path / "tree" / plain.vault.name / "catalog.db").write_text("an old copy")
    plain("put", tmp_path / "tree", "/")
    for words in (
        ("put", catalog, "/x"),
        ("put", link, "/x"),
        ("get", f"/tree/{plain.vault.name}/catalog.db", catalog, "--yes"),
        ("get", "/tree/.", plain.vault.parent, "--yes"),
    ):
        assert "vault's own folder" in plain(*words, check=False).stderr
    assert plain("ls").stdout.split() == ["tree"]
