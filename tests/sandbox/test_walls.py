"""What a command can see and change from a sandbox, tried with ordinary programs."""

import os
import socket
from contextlib import ExitStack

import pytest

from tests.mount.namespaces import mount_namespace
from tests.mount.setup.test_ordinary_user import as_nobody
from tests.mounts import Mount, bvfs, run
from tests.sandbox.boxes import home_folder, mount_in, sandboxed, shell

SET_UP = """
echo first > notes
cd ~
mkdir -p .aws .config/bvfs/tokens cache
for file in .aws/credentials .config/bvfs/tokens/server keys; do echo dummy-secret > $file; done
echo plain > outside
bvfs init other --store "file://$HOME/store"
bvfs mount elsewhere --vault other
bvfs umount elsewhere
"""
LOOK_AROUND = """
pwd
echo second > notes
cat .bvfs/history/notes/1 ~/outside
for path in ~/outside ~/new /var/tmp/new /etc/new /run/new ~/vault/new .bvfs/history/notes/1; do
    if touch $path 2>/dev/null; then echo "changed $path"; fi
done
find ~/vault ~/other ~/store ~/.aws ~/.config/bvfs ~/.local/share/bvfs /tmp -mindepth 1
ls /run | grep -v -e bvfs-sandbox -e systemd -e resolvconf -e NetworkManager || true
cat ~/keys 2>/dev/null || true
env | grep dummy-secret || true
grep -l dummy-secret /proc/[0-9]*/environ 2>/dev/null || true
ps -e -o comm= | grep -v -x -e bwrap -e sh -e ps -e grep || true
grep CapEff /proc/self/status
touch /tmp/private ~/cache/allowed
echo "$KEPT"
"""
SECRETS = "BVFS_TOKEN", "bvfs_passphrase", "AWS_SECRET_ACCESS_KEY", "AZURE_STORAGE_KEY"


@pytest.fixture(params=["the tests' user", "nobody"])
def anyones(request):
    with home_folder() as home, ExitStack() as stack:
        prefix = ()
        if request.param == "nobody":
            home, prefix = stack.enter_context(as_nobody(home))
        yield stack.enter_context(mount_in(home, prefix)).mount()


def test_only_the_fork_can_be_changed_and_no_secret_is_in_sight(anyones):
    home = anyones.path.parent
    shell(anyones, SET_UP)
    env = dict.fromkeys(SECRETS, "dummy-secret")
    env |= {"AWS_SHARED_CREDENTIALS_FILE": home / "keys", "KEPT": "kept"}
    done = sandboxed(anyones, LOOK_AROUND, "--allow", home / "cache", env=env)
    seen = [str(anyones.path), "first", "plain", "CapEff:\t" + "0" * 16, "kept"]
    assert done.output.splitlines() == seen
    assert (home / "cache/allowed").exists()
    assert shell(anyones, 'cat notes "$1/notes"', done.report["fork"]).stdout == "first\nsecond\n"


def test_allowing_the_home_folder_uncovers_neither_the_vault_nor_the_origin(project):
    project.shell("echo first > notes")
    script = "echo second > notes; touch ~/new; ls -A ~/vault; bvfs prune --keep 1 2>&1 || true"
    done = sandboxed(project, script, "--allow", project.path.parent)
    assert done.output.startswith("bvfs: No bvfs command can reach a vault from a sandbox")
    assert project.shell("cat notes; ls ../new") == "first\n../new\n"


def test_the_rest_of_the_mount_is_read_only_and_sockets_are_covered(project):
    project.shell("mkdir app; echo beside > notes")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(project.path.parent / "agent.sock"))
        script = "cat ../notes; touch ../notes ../.bvfs/forks/x/a || test -S ~/agent.sock || ls"
        done = sandboxed(project, f"touch mine; {script}", "--name", "x", at="app")
    assert done.output == "beside\nmine"
    assert done.stderr.count("Read-only file system") == 2


def test_the_network_is_there_unless_it_is_turned_off(project):
    with socket.create_server(("127.0.0.1", 0)) as server:
        call = f"bash -c ': </dev/tcp/127.0.0.1/{server.getsockname()[1]}'"
        sandboxed(project, call)
        assert "refused" in sandboxed(project, call, "--no-network", check=False).stderr


def test_what_is_mounted_later_or_a_second_time_gives_no_way_in(root):
    script = """
    mkdir ~/alias ~/late ~/signs
    mount --make-rshared /
    mount --bind ~/vault ~/alias
    (until test -e ~/signs/started; do sleep 0.05; done
     mount -t tmpfs tmpfs ~/late; touch ~/signs/mounted) &
    bvfs exec --sandbox --allow ~/signs -- sh -c '
        touch ~/signs/started; until test -e ~/signs/mounted; do sleep 0.05; done
        ls -A ~/alias; touch ~/late/file' || ls -A ~/late
    """
    with home_folder() as home, mount_namespace() as inside, mount_in(home, inside) as mount:
        done = shell(mount.mount(), script)
    assert not done.stdout
    assert "late/file': Read-only file system" in done.stderr


def test_a_vault_that_the_sandbox_did_not_know_of_does_not_answer_it(project):
    home = project.path.parent
    ask = (
        "import sys, pathlib; from bvfs.control.client import connect;"
        "from bvfs.folder.layout import VaultFolder;"
        "print(connect(VaultFolder(pathlib.Path.home() / 'late')).status()['pid'])"
    )
    script = """
    mkdir ~/signs
    (until test -e ~/signs/started; do sleep 0.05; done
     bvfs mount ~/mounted-late --vault ~/late >&2; python -c "$1"; touch ~/signs/mounted) &
    bvfs exec --sandbox --allow ~/signs -- sh -c '
        touch ~/signs/started; until test -e ~/signs/mounted; do sleep 0.05; done
        python -c "$0"' "$1"
    """
    with Mount(home / "mounted-late", home / "late", env=project.env):
        done = shell(project, script, ask, check=False)
    assert len(done.stdout.split()) == 1  # The same question was answered outside.
    assert "The process that held the vault" in done.stderr


def test_what_cannot_be_allowed_or_named_is_refused_and_leaves_no_fork(project):
    for flags, cause in (
        (("--allow", "/nowhere"), "Give --allow a path that exists"),
        (("--allow", "."), "has its own fork of"),
        (("--allow", project.vault / "store"), "which a sandbox hides"),
        (("--name", "a/b"), "cannot be a file's name"),
    ):
        done = sandboxed(project, "touch ran", *flags, check=False)
        assert done.returncode == 1 and cause in done.stderr
    assert not os.path.exists(project.path / ".bvfs/forks")
    assert "only with --sandbox" in bvfs("exec", "--no-network", "true", check=False).stderr


def test_where_user_namespaces_are_forbidden_it_refuses_and_doctor_says_so(project):
    # The limit is that of a namespace made for this test, and not the machine's.
    forbid = 'echo 0 > /proc/sys/user/max_user_namespaces; exec "$@"'
    prefix = "unshare", "--map-root-user", "sh", "-c", forbid, "sh"
    cause = "user namespaces, which are forbidden here: user.max_user_namespaces is 0"
    done = bvfs("exec", "--sandbox", "touch", "ran", prefix=prefix, cwd=project.path, check=False)
    assert done.returncode == 1 and cause in done.stderr
    assert cause in bvfs("doctor", prefix=prefix, check=False).stdout
    assert run("ls", "-A", project.path).stdout == ""
    assert "ok       sandbox" in bvfs("doctor").stdout
