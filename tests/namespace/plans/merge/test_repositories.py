"""With real git, on a mount."""

import json

import pytest

from tests.repositories import branches, commit, git, repository


@pytest.fixture
def origin(mount):
    return repository(mount.path / "project")


def fork(mount, name):
    mount.bvfs("fork", mount.path / "project", mount.path / name)
    return mount.path / name


def brought(mount, *words):
    return [each["branch"] for each in mount.json("merge", *words)["branches"]]


def assert_sound(folder):
    assert git(folder, "fsck", "--strict", "--no-reflogs", "--unreachable") == ""


def test_whole_every_commit_of_two_forks_is_on_a_branch(mount, origin):
    one, two = fork(mount, "one"), fork(mount, "two b.lock")
    for side in one, two:
        commit(side, side.name[:3])
        git(side, "checkout", "-qb", "fix")
        commit(side, f"fix-{side.name[:3]}")
    git(two, "gc", "-q")
    commit(origin, "own")
    git(origin, "gc", "-q", "--prune=now")
    assert brought(mount, one, "--dry-run") == ["fix", "one/main"]
    assert branches(origin) == {"main": "own"}
    said = mount.bvfs("merge", one)
    assert "branch    one/main: the commits of main, up to" in said.stdout
    assert "2 changes and 2 git branches" in said.stderr
    mount.bvfs("merge", two, "--all", "--markers")
    assert branches(origin) == {
        "main": "own",
        "fix": "fix-one",
        "one/main": "one",
        "two-b-lock/fix": "fix-two",
        "two-b-lock/main": "two",
    }
    assert_sound(origin)
    assert git(origin, "status", "--short", "-uno") == ""


def test_a_later_merge_moves_only_the_branch_that_it_made(mount, origin):
    one = fork(mount, "one")
    commit(one, "first")
    assert brought(mount, one) == ["one/main"]
    commit(one, "second")
    git(origin, "pack-refs", "--all")
    assert brought(mount, one) == ["one/main"]
    git(origin, "symbolic-ref", "HEAD", "refs/heads/one/main")
    commit(one, "third")
    git(one, "checkout", "-q", "--detach")
    commit(one, "loose")
    assert brought(mount, one) == ["one-main", "one/detached"]
    assert branches(origin)["one/main"] == "second"
    assert_sound(origin)
    git(origin, "branch", "-D", "one-main")
    assert brought(mount, one) == []


def test_hooks_config_and_links_never_cross_and_nothing_is_run(mount, origin, tmp_path):
    one, config = fork(mount, "one"), (origin / ".git/config").read_text()
    commit(one, "work")
    git(one, "tag", "v1")
    (one / ".git/hooks").mkdir()
    (one / ".git/hooks/pre-commit").write_text("exit 1")
    (one / ".git/refs/heads/link").symlink_to("../../config")
    (one / ".git/refs/heads/missing").write_text("1" * 40)
    (one / "sub").mkdir()
    (one / "sub/.git").write_text("gitdir: ../elsewhere")
    git(one, "config", "core.fsmonitor", f"touch {tmp_path}/ran")
    left = [each["path"] for each in mount.json("merge", one, "--all")["left_behind"]]
    inside = "config", "hooks/pre-commit", "refs/heads/missing", "refs/tags/v1"
    assert left == [*(f".git/{name}" for name in inside), "sub/.git"]
    assert (origin / ".git/config").read_text() == config
    assert not any(
        p.exists() for p in (origin / ".git/hooks", origin / "sub/.git", tmp_path / "ran")
    )
    assert branches(origin) == {"main": "start", "one/main": "work"}
    assert_sound(origin)


def test_repositories_that_the_fork_made_come_without_their_config(mount, origin):
    one = fork(mount, "one")
    for hashed in "sha1", "sha256":
        git(repository(one / hashed, f"--object-format={hashed}"), "config", "core.pager", "x")
    git(one, "clone", "-q", "--depth=1", f"file://{one}/sha1", "shallow")
    report = mount.json("merge", one)
    assert "shallow/.git" in [each["path"] for each in report["left_behind"]]
    for hashed in "sha1", "sha256":
        assert git(origin / hashed, "log", "--format=%s%d") == "start (HEAD -> main)"
        assert "pager" not in (origin / hashed / ".git/config").read_text()
        assert_sound(origin / hashed)


def test_the_commits_of_a_submodule_come_too(mount, origin):
    library = repository(mount.path / "library")
    git(origin, "-c", "protocol.file.allow=always", "submodule", "add", "-q", library, "a/lib")
    git(origin, "commit", "-qm", "lib")
    commit(fork(mount, "one") / "a/lib", "work")
    report = mount.json("merge", mount.path / "one")
    assert report["left_behind"] == []
    assert branches(origin / "a/lib") == {"main": "start", "one/main": "work"}
    assert_sound(origin / "a/lib")


def test_an_update_brings_commits_that_do_not_come_back(mount, origin):
    one = fork(mount, "one")
    commit(one, "work")
    assert brought(mount, one) == ["one/main"]
    for name in "first", "second":
        commit(origin, name)
        assert brought(mount, one, "--update") == ["bvfs-origin/main"]
    assert branches(one) == {"main": "work", "bvfs-origin/main": "second"}
    assert_sound(one)
    commit(origin, "third")
    assert brought(mount, one) == []


def test_a_merge_in_conflict_brings_no_branch(mount, origin):
    one = fork(mount, "one")
    for side in origin, one:
        commit(side, "start", side.name)
    assert json.loads(mount.bvfs("merge", one, "--json", check=False).stdout)["branches"] == []
    assert list(branches(origin)) == ["main"]


@pytest.mark.parametrize("pattern", ["??/*", "pack/*.pack", "pack/*.idx"])
def test_damaged_objects_stay_behind_and_the_files_are_merged(mount, origin, pattern):
    one = fork(mount, "one")
    commit(one, "work")
    if "pack" in pattern:
        git(one, "gc", "-q")
    for file in (one / ".git/objects").glob(pattern):  # As `find -type f | xargs sed -i` may.
        data = bytearray(file.read_bytes())
        data[len(data) // 2] ^= 1
        file.unlink()
        file.write_bytes(data)
    report = mount.json("merge", one)
    assert report["branches"] == [] and "is damaged" in report["left_behind"][0]["reason"]
    assert (origin / "work").exists()
    assert_sound(origin)


def test_nothing_is_written_through_a_hard_link_into_git(mount, origin):
    (origin / ".git/hooks").mkdir()
    (origin / ".git/hooks/pre-commit").write_text("exit 0\n")
    links = {"settings": ".git/config", "hook": ".git/hooks/pre-commit"}
    for name, target in links.items():
        (origin / name).hardlink_to(origin / target)

    def guarded():
        return [((origin / p).read_text(), (origin / p).stat().st_mode) for p in links.values()]

    before, one = guarded(), fork(mount, "one")
    with open(one / "settings", "a") as file:
        file.write("[core]\n\tpager = cat\n")
    (one / "hook").chmod(0o755)
    mount.bvfs("merge", one)
    assert guarded() == before
    assert "pager" in (origin / "settings").read_text()
    assert (origin / "hook").stat().st_mode & 0o777 == 0o755
