"""Settings read the same however an editor saved them, or the message names the cause."""

import json
import os
import re

import pytest

from bvfs.cli.main import tidy_environment
from bvfs.client.server_client import remember_token, token_for
from bvfs.folder import settings
from bvfs.model.errors import BvfsError
from bvfs_server.dev import stack
from bvfs_server.settings import Settings
from tests.mounts import bvfs

SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
}
each_way = pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
VAULT = settings.fresh()._replace(
    store="s3://bucket/Photos", scratch=["Café/"], indexing="manual", key="scrypt:16:ab:cd"
)
SERVER = {
    "BVFS_DATABASE_URL": "postgresql://Owner@127.0.0.1/bvfs",
    "BVFS_STORE_URL": "s3://bucket/Packs",
    "BVFS_PRESIGN": "off",
    "BVFS_GRACE": "3h",
    "BVFS_PERIODS": "gc=1h",
    "BVFS_REQUESTS_PER_MINUTE": "7",
    "BVFS_PUBLIC_URL": "https://files.example.org",
}


@each_way
def test_a_vaults_settings_read_the_same_however_they_are_saved(tmp_path, saved):
    (file := tmp_path / "vault.json").write_bytes(saved(settings.encode(VAULT).decode()))
    assert settings.load(file) == VAULT


def test_names_and_fixed_words_have_any_case_and_the_rest_keep_theirs(tmp_path):
    fields = {name.title(): value for name, value in json.loads(settings.encode(VAULT)).items()}
    for name in "Id", "Device", "Hash", "Chunking", "Indexing", "Key":
        fields[name] = fields[name].upper()
    (file := tmp_path / "vault.json").write_text(json.dumps(fields))
    assert settings.load(file) == VAULT


@pytest.mark.parametrize(
    ("line", "cause"), [('"RETENTION": "1d",', "'retention' is there twice"), ("# a", "not JSON")]
)
def test_settings_that_cannot_be_meant_one_way_are_refused(tmp_path, line, cause):
    (file := tmp_path / "vault.json").write_bytes(b"{" + line.encode() + settings.encode(VAULT)[1:])
    with pytest.raises(BvfsError, match=cause):
        settings.load(file)


@each_way
def test_a_kept_token_reads_the_same_and_a_spoilt_one_is_named(monkeypatch, tmp_path, saved):
    monkeypatch.delenv("BVFS_TOKEN", raising=False)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    file = remember_token(url := "https://files.example.org", "")
    file.write_bytes(saved("bvfs_AbC\n"))
    assert token_for(url) == "bvfs_AbC"
    file.write_bytes(saved("two words\n"))
    with pytest.raises(BvfsError, match=re.escape(str(file))):
        token_for(url)


@each_way
def test_what_a_dev_server_remembers_reads_the_same(tmp_path, saved):
    (tmp_path / "store.url").write_bytes(saved("s3://bucket/Packs\n"))
    assert stack._choose_store(tmp_path, None) == "s3://bucket/Packs"
    (port := tmp_path / "port").write_bytes(saved("8123\n"))
    assert stack._remembered_port(port) == 8123
    port.write_bytes(saved("eighty\n"))
    with pytest.raises(BvfsError, match="no port number"):
        stack._remembered_port(port)


@pytest.mark.parametrize(
    "change",
    [
        lambda name, value: (name, f"{value}\r"),
        lambda name, value: (f"\ufeff{name}", value),
        lambda name, value: (name.lower(), value),
        lambda name, value: (name, value if "URL" in name else value.upper()),
    ],
    ids=["crlf", "bom", "names", "values"],
)
def test_a_servers_variables_read_the_same(monkeypatch, change):
    monkeypatch.setattr(os, "environ", SERVER)
    sound = Settings.from_environment()
    monkeypatch.setattr(os, "environ", dict(change(*pair) for pair in SERVER.items()))
    tidy_environment()
    assert Settings.from_environment() == sound


@pytest.mark.parametrize(
    "name", ["BVFS_GRACE", "BVFS_PERIODS", "BVFS_PRESIGN", "BVFS_REQUESTS_PER_MINUTE"]
)
def test_a_variable_that_cannot_be_read_is_named(monkeypatch, name):
    monkeypatch.setattr(os, "environ", SERVER | {name: "perhaps"})
    with pytest.raises(BvfsError, match=name):
        Settings.from_environment()


def test_a_passphrase_from_a_file_with_crlf_can_be_typed_later(folder):
    bvfs("init", folder / "vault", "--encrypt", env={"BVFS_PASSPHRASE": "open sesame\r"})
    bvfs("check", "--vault", folder / "vault", "--data", env={"BVFS_PASSPHRASE": "open sesame"})
