"""The settings that only a new vault can choose."""

import hashlib
import os
import pty
import subprocess
import sys

import pytest
from blake3 import blake3

from bvfs.stores.urls import open_store
from tests.mounts import MIB, Daemon, bvfs_here, environment, noise, run
from tests.stores.relay import error, relaying
from tests.vaults import driving

PASSPHRASE = {"BVFS_PASSPHRASE": "open sesame"}


async def chunks_of(path, data, **settings):
    async with driving(path, **settings) as vault:
        await vault.write(b"/file", data)
        assert await vault.check() == []
        assert await vault.read(b"/file") == data
        content = vault.rows.content(vault.node(b"/file"))
        return content, list(vault.parts.reader.runs(content))


async def test_sha256_names_chunks_and_files(tmp_path):
    data = noise(1, 10 * MIB)
    content, (first, *_) = await chunks_of(tmp_path / "vault", data, hash="sha256")
    assert content.digest == hashlib.sha256(data).digest()
    assert first.chunk == hashlib.sha256(data[: first.length]).digest()


@pytest.mark.parametrize("lengths", [[20], [32], [32, 32, 1]])
async def test_whole_files_are_cut_only_every_32_mib(tmp_path, lengths):
    _, runs = await chunks_of(tmp_path / "vault", noise(1, sum(lengths) * MIB), chunking="whole")
    assert [run.length / MIB for run in runs] == lengths


def test_an_encrypted_store_shows_no_name_content_or_hash(bucket, unmounted, folder):
    mount, data = unmounted, noise(1, 5000)
    mount.env = PASSPHRASE
    mount.bvfs("init", mount.vault, "--encrypt", "--store", bucket.url)
    mount.mount()
    (mount.path / "a-telling-name").write_bytes(data)
    mount.sync()
    store = open_store(bucket.url)
    seen = b"".join(found.key.encode() + store.read(found.key) for found in store.list())
    digest = blake3(data).digest()
    assert len(seen) > len(data)
    for secret in b"a-telling-name", data[:16], digest, digest.hex().encode(), b"open sesame":
        assert secret not in seen
    mount.remount()
    assert mount.bvfs("cat", mount.path / "a-telling-name", env={}, text=False).stdout == data
    mount.bvfs("check", mount.path, "--data", env={})


@pytest.mark.parametrize(
    ("env", "told"),
    [({}, "needs a passphrase"), ({"BVFS_PASSPHRASE": "other"}, "passphrase is wrong")],
)
def test_a_missing_or_wrong_passphrase_is_named_at_mount(unmounted, env, told):
    mount = unmounted
    mount.env = PASSPHRASE
    mount.bvfs("init", mount.vault, "--encrypt")
    done = mount.bvfs("mount", mount.path, "--vault", mount.vault, env=env, check=False)
    assert done.returncode == 1 and told in done.stderr and not mount.is_mounted()


@pytest.mark.parametrize("fault", ["credentials", "passphrase", "URL", "recover"])
def test_mount_makes_no_other_vault_where_the_one_asked_for_failed(bucket, unmounted, fault):
    mount, wrong = unmounted, {"AWS_SECRET_ACCESS_KEY": "mistyped"}
    init = ["init", mount.vault, "--encrypt", "--store"]
    words, env = {
        "credentials": ([*init, bucket.url], PASSPHRASE | wrong),
        "passphrase": ([*init, bucket.url], {}),
        "URL": ([*init, "s3:/mistyped"], PASSPHRASE),
        "recover": (["recover", "--vault", mount.vault, "--store", bucket.url], wrong),
    }[fault]
    assert mount.bvfs(*words, env=env, check=False).returncode == 1
    for flags in [], ["--store", bucket.url]:
        done = mount.bvfs("mount", mount.path, "--vault", mount.vault, *flags, check=False)
        assert done.returncode == 1 and "did not finish" in done.stderr and not mount.is_mounted()
    bvfs_here(*init, bucket.url, env=PASSPHRASE)
    assert not (mount.vault / "reserved").exists()


def test_a_failed_init_leaves_nothing_among_files_or_in_a_vault(folder):
    bvfs_here("init", folder / "vault")
    for path in folder, folder / "vault":
        before = os.listdir(path)
        assert bvfs_here("init", path, check=False).returncode == 1
        assert os.listdir(path) == before


def test_init_tells_of_a_store_without_conditions(bucket, folder, monkeypatch):
    with relaying(bucket, monkeypatch) as relay:
        assert "conditional" not in bvfs_here("init", folder / "a", "--store", bucket.url).stderr
        refusal = error(501, "NotImplemented")
        relay.habit = lambda request: refusal if "If-None-Match" in request.headers else None
        done = bvfs_here("init", folder / "b", "--store", bucket.url + "-b")
        assert "no conditional writes" in done.stderr


def on_a_terminal(words, *answers):
    """The exit status, and all that the terminal showed."""
    ours, theirs = pty.openpty()
    command = ["setsid", "--ctty", "--wait", sys.executable, "-m", "bvfs", *words]
    with open(ours, "r+b", buffering=0) as terminal, open(theirs, "r+b", buffering=0) as other_end:
        ends = dict.fromkeys(["stdin", "stdout", "stderr"], other_end)
        process, screen = subprocess.Popen(command, env=environment(), **ends), b""
        for count, answer in enumerate(answers, 1):
            while screen.count(b": ") < count:
                screen += terminal.read(1000)
            terminal.write(answer + b"\n")
        status = process.wait(60)
        os.set_blocking(ours, False)
        return status, screen + terminal.read(10_000)


def test_a_terminal_is_asked_for_the_passphrase_and_does_not_show_it(unmounted):
    mount, init = unmounted, ["init", unmounted.vault, "--encrypt"]
    status, screen = on_a_terminal(init, b"open sesame", b"open barley")
    assert status == 1 and b"differ" in screen and os.listdir(mount.vault) == ["reserved"]
    assert on_a_terminal(init, b"open sesame", b"open sesame")[0] == 0
    status, screen = on_a_terminal(["mount", mount.path, "--vault", mount.vault], b"open sesame")
    assert status == 0 and b"sesame" not in screen
    mount.daemon, mount.env = Daemon(mount.json("status", mount.path)["pid"]), PASSPHRASE
    (mount.path / "file").write_bytes(b"bytes")


def test_a_plain_vault_imports_no_sdk_and_no_cipher(folder):
    words = "-X", "importtime", "-m", "bvfs"
    imported = run(sys.executable, *words, "init", folder / "vault").stderr
    imported += run(sys.executable, *words, "sync", "--vault", folder / "vault").stderr
    assert "bvfs.vault.vault" in imported
    assert "boto" not in imported and "cryptography" not in imported
