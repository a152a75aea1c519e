"""The settings that only a new vault can choose."""

import hashlib
import os
import pty
import subprocess
import sys

import pytest
from blake3 import blake3

from bvfs.stores.urls import open_store
from tests.mounts import MIB, Daemon, environment, noise, run
from tests.vaults import driving

PASSPHRASE = {"BVFS_PASSPHRASE": "open sesame"}


async def chunks_of(path, data, **settings):
    async with driving(path, **settings) as vault:
        await vault.write(b"/file", data)
        assert await vault.check() == []
        assert await vault.read(b"/file") == data
        content = vault.rows.content(vault.node(b"/file"))
        return content, list(vault.vault.reader.runs(content))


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
    assert status == 1 and b"differ" in screen and not mount.vault.exists()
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
