import json
import os
import shlex
import subprocess
import sys
import time
from contextlib import contextmanager

import httpx
import pytest

from bvfs_server.dev.engines import Postgres
from bvfs_server.dev.processes import free_port, is_listening
from tests.mounts import require
from tests.server.clients import Device
from tests.server.rpc import rpc_client
from tests.servers import http_client

COMMAND = [sys.executable, "-m", "bvfs_server"]


def run(env, line):
    command = [*COMMAND, *shlex.split(line)]
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=60)


@contextmanager
def dev(folder, flags=""):
    """Gives the variables of its env file."""
    require(Postgres.program(), "Postgres, which scripts/services installs")
    with subprocess.Popen([*COMMAND, "dev", "--dir", folder, *flags.split()]) as process:
        try:
            while not (folder / "env").exists():
                assert process.poll() is None
                time.sleep(0.05)
            words = shlex.split((folder / "env").read_text())
            yield dict(word.split("=", 1) for word in words[1::2])
        finally:
            process.terminate()
    assert process.returncode == 0


def test_dev_keeps_its_data_and_address_and_leaves_nothing_running(tmp_path):
    folder = tmp_path / "a folder's name"
    with dev(folder, "--port 0") as env, http_client(env["BVFS_SERVER"], env["BVFS_TOKEN"]) as http:
        Device(http).save(b"a", b"bytes")
        with rpc_client(env["BVFS_GRPC"], env["BVFS_TOKEN"]) as rpc:
            assert rpc.GetNode(path="a").size == 5
        assert (folder / "env").stat().st_mode & 0o077 == 0
        assert "already runs" in run(os.environ, f"dev --dir {shlex.quote(str(folder))}").stderr
    urls = (
        env[name]
        for name in ("BVFS_SERVER", "BVFS_DATABASE_URL", "BVFS_NATS_URL", "BVFS_REDIS_URL")
    )
    assert not any(is_listening(httpx.URL(url).port) for url in urls if url)
    with dev(folder) as again, http_client(env["BVFS_SERVER"], env["BVFS_TOKEN"]) as http:
        assert Device(http).pull(0).head == 2
        assert run({**os.environ, **again}, "check --data").returncode == 0
        next((folder / "store").glob("*/packs/*/*")).unlink()
        damaged = run({**os.environ, **again}, "check")
        assert damaged.returncode == 1
        assert "dev:/a: " in damaged.stdout


def test_administration(server_env, api):
    def ask(line):
        done = run(server_env, f"{line} --json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def role_of(token):
        with http_client(api.url, token) as http:
            return http.get("/v1/me").json().get("role")

    made = ask("tenant create acme --email owner@example.org")
    assert (made["tenant"], role_of(made["token"])) == ("acme", "owner")
    added = ask("user add Admin@example.org --tenant acme --role admin")
    assert (added["user"], role_of(added["token"])) == ("admin@example.org", "admin")
    token = ask("token create admin@example.org --tenant acme --expires 1h")
    ask(f"token revoke {token['id']} --tenant acme")
    assert role_of(token["token"]) is None
    assert [bool(each["revoked"]) for each in ask("token list --tenant acme")] == [0, 0, 1]
    ask("user remove admin@example.org --tenant acme")
    assert role_of(added["token"]) is None
    assert ask("quota acme 1GiB") == {"tenant": "acme", "used_bytes": 0, "quota_bytes": 2**30}
    assert run(server_env, "quota acme none").stdout.endswith("; it has no quota.\n")


@pytest.mark.parametrize(
    ("changed", "line", "told"),
    [
        ({}, "user add a@example.org --tenant absent", "no tenant named 'absent'"),
        ({}, "tenant create ../x --email a@example.org", "cannot name a tenant"),
        ({}, "tenant create x --email nobody", "not an email address"),
        ({"BVFS_DATABASE_URL": ""}, "migrate", "BVFS_DATABASE_URL is not set"),
        ({"BVFS_DATABASE_URL": "hunter2"}, "serve", "cannot be read"),
        ({"BVFS_DATABASE_URL": "postgresql://a:hunter2@127.0.0.1:{}"}, "check", "unavailable"),
    ],
)
def test_a_mistake_is_told_in_one_line(server_env, changed, line, told):
    changed = {name: value.format(free_port()) for name, value in changed.items()}
    done = run({**server_env, **changed}, line)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert told in done.stderr
    assert "hunter2" not in done.stderr
