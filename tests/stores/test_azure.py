import logging
import sys
import traceback
from datetime import UTC, datetime, timedelta

import pytest
from azure.storage.blob import generate_container_sas

from bvfs.stores.protocol import StoreRefused, StoreUnavailable
from bvfs.stores.urls import open_store

on_azurite = pytest.mark.parametrize("bucket", ["azurite"], indirect=True)


def test_a_missing_sdk_is_named_with_the_way_to_get_it(monkeypatch):
    monkeypatch.delitem(sys.modules, "bvfs.stores.azure", raising=False)
    monkeypatch.setitem(sys.modules, "azure.storage.blob", None)
    with pytest.raises(StoreRefused, match=r"not installed.*bvfs\[azure\]"):
        open_store("az://container")


@on_azurite
def test_a_signature_works_and_is_never_shown(bucket, proxy, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    account, container = bucket.server.user, bucket.url.split("/")[2]
    expiry = datetime.now(UTC) + timedelta(hours=1)
    token = generate_container_sas(
        account, container, bucket.server.secret, permission="rcwdl", expiry=expiry
    )
    address = f"BlobEndpoint={proxy.url}/{account};SharedAccessSignature={token}"
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", address)
    store = open_store(bucket.url).inner
    store.put("a", b"x")
    assert store.read("a") == b"x"
    proxy.go_offline()
    with pytest.raises(StoreUnavailable) as raised:
        store.read("a")
    assert "sig=" not in "".join(traceback.format_exception(raised.value)) + caplog.text


@on_azurite
def test_a_key_that_is_not_base64_is_named(bucket, monkeypatch):
    name = "AZURE_STORAGE_CONNECTION_STRING"
    monkeypatch.setenv(name, bucket.env[name].replace(bucket.server.secret, "short"))
    with pytest.raises(StoreRefused, match="malformed"):
        open_store(bucket.url).read("a")
