"""Mounting from systemd and from fstab."""

import json
import os
import re
import shlex
import socket
import subprocess
import sys

import pytest

from bvfs.folder.layout import VaultFolder
from bvfs.mount.setup.request import MountRequest, parse_options
from tests.mount.namespaces import mount_namespace
from tests.mounts import REPOSITORY, Daemon, Mount, environment, require_programs, run

MANUAL = (REPOSITORY / "docs/boot.md").read_text()


def folder_with_bvfs(folder):
    (folder / "bin").mkdir()
    (script := folder / "bin/bvfs").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m bvfs "$@"\n')
    script.chmod(0o755)
    return folder / "bin"


def test_systemd_accepts_the_unit_whatever_the_path(unmounted, folder):
    require_programs("systemd-analyze")
    point = folder / 'a "100%" $HOME\\\nExecStartPre=/é'
    words = "mount", point, "--vault", folder / "my vault", "--store", "s3://bucket/x"
    text = unmounted.bvfs(*words, "--print-unit").stdout
    assert os.listdir(folder) == []
    assert "\nExecStartPre" not in text and "After=network-online.target" in text
    assert r"\x22100%%\x22 $$HOME\x5c\x0a" in text
    (folder / "bvfs.service").write_text(text)
    assert run("systemd-analyze", "verify", folder / "bvfs.service").stderr == ""


@pytest.mark.parametrize(
    ("name", "required"),
    [
        ("Données/日本語", "Données/日本語"),
        ("my 'own' \"100%\" $HOME\\x41\\", "my 'own' \"100%\" $HOME\\x41\\"),
        ("disk/two\nlines/vault", "disk"),
        (os.fsdecode(b"disk/caf\xe9"), "disk"),
    ],
)
def test_systemd_waits_for_the_disk_that_holds_the_vault(unmounted, folder, name, required):
    require_programs("systemd-analyze")
    words = "mount", folder / "Fotos für alle", "--vault", folder / name, "--print-unit"
    (folder / "bvfs.service").write_text(unmounted.bvfs(*words).stdout)
    debug = {"SYSTEMD_LOG_LEVEL": "debug"}
    read = run("systemd-analyze", "verify", folder / "bvfs.service", env=debug).stdout
    assert f"RequiresMountsFor: {folder / required} (origin-file)" in read
    assert f'Description: bvfs at "{folder}/Fotos für alle"' in read


def test_options_that_any_fstab_line_may_have_are_taken_and_the_later_one_counts(unmounted):
    atimes = "atime,diratime,nodiratime,relatime,norelatime,strictatime,nostrictatime,lazytime"
    request = MountRequest(VaultFolder(unmounted.vault), b"/", parse_options(atimes))
    assert request.kernel_options == request._replace(options=frozenset()).kernel_options
    unmounted.mount("-o", f"{atimes},owner,comment=x,X-mount.mkdir,exec,noexec,nodev,dev,noatime")
    flags = os.statvfs(unmounted.path).f_flag
    assert flags & os.ST_NOEXEC and flags & os.ST_NOATIME and not flags & os.ST_NODEV


def test_the_unit_of_a_new_replica_names_its_server(unmounted):
    flags = ["--server", "http://127.0.0.1:1", "--path", "/reports", "--device", "desk"]
    text = unmounted.bvfs("mount", unmounted.path, *flags, "--print-unit").stdout
    assert " ".join(flags) in text and "After=network-online.target" in text


def test_the_unit_mounts_notifies_and_stops_cleanly(unmounted, folder):
    mount = unmounted
    flags = "--store", (folder / "store").as_uri(), "--cache-size", "1M", "--print-unit"
    text = mount.bvfs("mount", mount.path, "--vault", mount.vault, *flags).stdout
    assert "\nType=notify\n" in text
    command = shlex.split(re.search("^ExecStart=(.*)", text, re.M)[1])
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(folder / "notify"))
        manager.settimeout(60)
        process = subprocess.Popen(command, env=environment({"NOTIFY_SOCKET": folder / "notify"}))
        mount.daemon = Daemon(process.pid)
        assert manager.recv(100) == b"READY=1"
    (mount.path / "file").write_bytes(b"stored at the stop")
    process.terminate()
    assert process.wait(30) == 0
    mount.kill()
    packs = (path for path in (folder / "store/packs").rglob("*") if path.is_file())
    assert any(b"stored at the stop" in pack.read_bytes() for pack in packs)


def test_the_fstab_line_works_through_mount(bucket, folder):
    _, _, *rest = re.search(r"^/\S+ +/\S+ +fuse\.bvfs .*", MANUAL, re.M)[0].split()
    (folder / "fstab").write_text(" ".join([f"{folder}/vault", f"{folder}/mnt", *rest]) + "\n")
    (folder / "mnt").mkdir()
    with (
        mount_namespace() as inside,
        Mount(folder / "mnt", folder / "vault", prefix=inside) as mount,
    ):
        run(*inside, "mount", "--bind", folder_with_bvfs(folder), "/usr/local/sbin")
        command = *inside, "mount", "--fstab", folder / "fstab"
        assert "does not exist" in run(*command, mount.path, check=False).stderr
        mount.bvfs("init", mount.vault, "--store", bucket.url)
        run(*command, mount.path)
        mount.daemon = Daemon(mount.json("status", mount.path)["pid"])
        run(*command, "--all")  # It sees that the line is mounted.
        run(*inside, "tee", mount.path / "file", input="kept")
        run(*inside, "umount", mount.path)
        assert mount.daemon.has_ended(30)
        mount.kill()
        assert json.loads((mount.vault / "vault.json").read_text())["cache_size"] == 20 << 30
        assert mount.bvfs("cat", "--vault", mount.vault, "file").stdout == "kept"
