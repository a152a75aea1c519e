"""The fields of each command's JSON, which nothing declares: so every command is run once."""

import json
import shlex
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import pytest
from click.testing import CliRunner

from bvfs_server.db.connections import connect
from bvfs_server.services.events import consumers
from tests.commands import Plain
from tests.mounts import Mount, bvfs, bvfs_here, environment, eventually
from tests.release.interface import every_command
from tests.repositories import commit, git, repository
from tests.servers import running_api

_KINDS = {str: "text", int: "number", float: "number", bool: "boolean"}
_ON_A_MOUNT = """
    ls
    cp a.md copy
    mv copy moved
    put local/file moved
    get moved local/file --yes
    rm moved
    trash list
    snapshot create one
    snapshot list --sizes
    tag add a.md red --color red
    tag color red blue
    tag list a.md
    tag list
    meta set a.md KEY=text OTHER=text
    meta remove a.md OTHER
    meta get a.md KEY
    meta list a.md
    link add a.md b.md --relation cites
    link list a.md
    link backlinks b.md
    link remove a.md b.md
    chat append trip hello --data 1
    chat show trip
    chat list
    find --tag red
    tag add a.md other
    tag remove a.md other
    mv b.md c.md
    diff --from one
    log
    log a.md
    cat a.md
    restore --at one
    snapshot create two
    snapshot create three
    snapshot delete three
    snapshot prune * --keep-daily 1
    backup local/. backed-up
    index
    search words
    grep words
    grep --history words
    pin a.md
    pin b.md
    unpin b.md
    prune --keep 1
    trash purge
    stats --top 1
    config
    sync
    status
    share add a.md --link --max-downloads 1
    share add a.md --with guest@example.org
    share list
    audit
    devices
    vaults
    doctor
    completion bash
"""
_ON_ACCOUNTS = """
    user invite new@example.org
    user list
    user role new@example.org guest
    user remove new@example.org
    user reset guest@example.org
    user revoke guest@example.org
"""
_ON_A_SERVER = """
    tenant list
    quota acme 1G
    user list --tenant acme
    user role guest@example.org member --tenant acme
    user reset guest@example.org --tenant acme
    user password guest@example.org
    user remove guest@example.org --tenant acme
    token list --tenant acme
    webhook list --tenant acme
    placement set hot file://local/hot --second file://local/second --tenant acme
    placement list --tenant acme
    placement set cold file://local/cold --tenant acme
    placement clear cold --tenant acme
    lifecycle --versions 9d --trash 9d --uploads 9d --idle 9d --tenant acme
    rebuild meter
    usage --tenant acme
    events replay --tenant acme
    events dead
    worker --once tiering
    scrub
    check
    backup
    migrate
    tenant suspend acme
    tenant resume acme
"""


class Answers:
    def __init__(self, local):
        self.lines, self._local, self._commands = set(), local, every_command()

    def note(self, line, text):
        words = line.split()
        name = next(n for end in (3, 2) if (n := " ".join(words[:end])) in self._commands)
        told = json.loads(text)
        self.lines |= {f"{name}: {field}" for field in _fields("", told)}
        return told

    def ask(self, line):
        done = bvfs_here(*self._words(line), check=False)
        assert done.stdout, f"{line}: {done.stderr}"
        return self.note(f"bvfs {line}", done.stdout)

    def ask_apart(self, line, *after):
        """For a command that starts another process."""
        return self.note(f"bvfs {line}", bvfs(*self._words(line), *after).stdout)

    def administer(self, settings, line):
        command, env = self._commands["bvfs-server"], settings.environment()
        done = CliRunner().invoke(command, self._words(line), env=env, input="a password\n")
        assert done.stdout, (line, done.stderr, done.exception)
        return self.note(f"bvfs-server {line}", done.stdout)

    def overhear(self, line, env=None, meanwhile=lambda: None):
        """For a command that does not end."""
        program, *words = self._words(line)
        command = [sys.executable, "-m", program.replace("-", "_"), *words]
        said = self._local / "said"

        def has_spoken():
            meanwhile()
            return "\n" in said.read_text()

        with said.open("w") as out:
            process = subprocess.Popen(command, stdout=out, env=environment(env))
        try:
            eventually(has_spoken, line, seconds=90)
        finally:
            process.terminate()  # `dev` has to end what it started.
            process.wait()
        self.note(line, said.read_text().splitlines()[0])

    def unasked(self):
        asked = {line.partition(":")[0] for line in self.lines}
        for name, command in self._commands.items():
            if name not in asked and any("--json" in each.opts for each in command.params):
                yield f"{name}: is not run by answers.py"

    def _words(self, line):
        return [*shlex.split(line.replace("local/", f"{self._local}/")), "--json"]


def _fields(path, value):
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _fields(f"{path}.{key}", each)
    elif isinstance(value, list):
        yield f"{path}[]"
        for each in value:
            yield from _fields(f"{path}[]", each)
    else:
        yield path
        if value is not None:
            yield f"{path} {_KINDS[type(value)]}"


@pytest.fixture
def json_fields(root, folder, own_server, new_database, monkeypatch):
    answers, settings = Answers(folder), own_server.settings
    (folder / "file").write_text("some words\n")
    owner = answers.administer(settings, "tenant create acme --email owner@example.org")
    answers.administer(settings, "user add guest@example.org --tenant acme --role guest")
    monkeypatch.setenv("BVFS_TOKEN", owner["token"])
    monkeypatch.setenv("XDG_CONFIG_HOME", str(folder / "config"))
    with running_api(settings, folder) as api:
        answers.ask(f"login {api.url} --token {owner['token']}")
        _ask_a_mount(answers, folder, api.url, monkeypatch)
        _ask_a_server(answers, settings, owner["id"], api.url)
    answers.administer(replace(settings, database_url=new_database()), "recover")
    _ask_a_vault(answers, folder)
    return {*answers.lines, *answers.unasked()}


@contextmanager
def _abandoned(mount):
    try:
        yield mount
    finally:
        mount.abandon()


def _ask_a_mount(answers, folder, url, monkeypatch):
    with (
        _abandoned(Mount(folder / "mnt", folder / "vault")) as mount,
        monkeypatch.context() as patch,
    ):
        place = f"{mount.path} --vault {mount.vault}"
        mount.path.mkdir()
        (mount.path / "b.md").touch()
        answers.ask_apart(f"mount {place} --server {url} --device laptop --adopt")
        answers.ask(f"mount {place} --print-unit")
        mount.shell("echo words > a.md; echo 'more [[a]]' > b.md; ln -s a.md link; mkdir d")
        mount.shell("echo base > d/clash; echo %PDF-1.4 and no more > d/broken.pdf")
        bvfs_here("config", mount.path, "indexing", "manual")
        patch.chdir(mount.path)
        for line in _ON_A_MOUNT.strip().splitlines():
            answers.ask(line.strip())
        answers.ask(f"show {answers.ask('timeline')[-1]['id']}")
        mount.shell("touch here; bvfs mv here there")
        answers.ask(f"show {answers.ask('timeline there')[0]['id']}")
        repository(mount.path / "d")
        (mount.path / "d/back").symlink_to(mount.path / "d")
        answers.ask("fork d d/inner")
        answers.ask("fork d e")
        commit(mount.path / "e", "work")
        git(mount.path / "e", "tag", "v1")
        answers.ask("forks")
        mount.shell("echo ours > d/clash; echo theirs > e/clash; echo new > e/new")
        answers.ask("merge e --markers")
        merged = answers.ask("timeline")[0]["id"]
        mount.shell("echo later > d/new")
        answers.ask(f"undo {merged} --markers --dry-run")
        answers.ask("undo")
        answers.ask_apart("exec", "--", "touch", "made")
        failing = "sh -c 'echo >made; echo >junk; echo >&3; false' 3>log 4>>made"
        report = mount.shell(f"! bvfs exec --json --rollback-on-failure {failing}")
        answers.note("bvfs exec", report)
        answers.overhear("bvfs watch", meanwhile=lambda: (mount.path / "made").touch())
        answers.ask(f"share revoke {answers.ask('share list')[0]['id']}")
        for line in "lock a.md", "locks", "unlock a.md":
            answers.ask(line)
        mount.shell("echo other > 'a (conflict laptop 2026-01-01 000000).md'")
        answers.ask("resolve a.md --keep file")
        mount.shell("touch 'a (conflict copy)'")
        mount.sync()
        answers.ask("status --list")
        patch.chdir(folder)
        answers.ask(f"umount {mount.path}")
        for line in "create design", "list", "list design", "add design guest@example.org":
            answers.ask(f"space {line} --server {url}")
        answers.ask(f"space remove design guest@example.org --server {url}")
        answers.ask(f"devices revoke laptop --server {url}")
        for line in _ON_ACCOUNTS.strip().splitlines():
            answers.ask(f"{line.strip()} --server {url}")
        made = answers.ask(f"token create --name nightly --expires 1d --server {url}")
        answers.ask(f"token list --server {url}")
        answers.ask(f"token revoke {made['id']} --server {url}")


def _ask_a_server(answers, settings, tenant, url):
    made = answers.administer(settings, "token create owner@example.org --tenant acme --expires 1d")
    answers.administer(settings, f"token revoke {made['id']} --tenant acme")
    hook = answers.administer(settings, f"webhook add {url} --tenant acme")
    with connect(settings.database_url) as owner:
        dead = """INSERT INTO failed_event (tenant_id, consumer, seq, attempts, due, error)
            VALUES (%s, 'notifier', 1, %s, 0, 'refused')"""
        owner.execute(dead, (tenant, consumers.ATTEMPTS))
        owner.execute("UPDATE head SET used_bytes = used_bytes + 1")  # A problem for `check`.
    for line in _ON_A_SERVER.strip().splitlines():
        answers.administer(settings, line.strip())
    answers.administer(settings, f"webhook remove {hook['id']} --tenant acme")
    answers.overhear("bvfs-server serve --port 0", settings.environment())
    answers.overhear("bvfs-server worker expiry", settings.environment())
    answers.overhear("bvfs-server dev --dir local/dev --port 0")


def _ask_a_vault(answers, folder):
    answers.ask("init local/first")
    answers.ask("migrate --vault local/first --to file://local/store")
    answers.ask("recover --store file://local/store --vault local/again")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BVFS_PASSPHRASE", "old")
        patch.setenv("BVFS_NEW_PASSPHRASE", "new")
        bvfs_here("init", folder / "sealed", "--encrypt")
        answers.ask("passphrase --vault local/sealed")
    plain = Plain(folder / "plain")
    answers.ask(f"put local/file / --vault {plain.vault}")
    answers.ask(f"rebuild --vault {plain.vault}")
    with plain.damaged(b"some words"):
        answers.ask(f"get /file local/got --vault {plain.vault}")
        answers.ask(f"check --data --vault {plain.vault}")
    bvfs_here("rm", "/file", "--vault", plain.vault)
    bvfs_here("trash", "purge", "--vault", plain.vault)
    answers.ask(f"gc --vault {plain.vault}")
