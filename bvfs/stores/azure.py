"""A store on Azure Blob Storage. It needs the `azure` extra."""

import os
import re
from base64 import b64decode
from codecs import BOM_UTF8
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import requests
from azure.core.exceptions import AzureError, HttpResponseError, ServiceRequestError
from azure.storage.blob import BlobBlock, BlobClient, ContainerClient, StandardBlobTier

from bvfs.stores.bucket import (
    CONNECTIONS,
    DEFAULT_TUNING,
    BucketAddress,
    BucketStore,
    Tuning,
    host_of,
    md5,
)
from bvfs.stores.protocol import (
    Abilities,
    MissingObject,
    ObjectExists,
    StoredObject,
    StoreError,
    StoreRefused,
    StoreUnavailable,
    is_key,
)

_SET_KEYS = "Set AZURE_STORAGE_CONNECTION_STRING, or AZURE_STORAGE_ACCOUNT and AZURE_STORAGE_KEY"
_PASSING_CODES = {"InvalidBlockList", "Md5Mismatch", "ConditionNotMet"}
_ONE_REQUEST = 1 << 30  # The SDK splits a larger read.


def _tier(url: str, name: str) -> StandardBlobTier:
    try:
        return StandardBlobTier(name.capitalize())
    except ValueError:
        raise StoreRefused(url, "it has no such storage class", "Use Hot, Cool or Cold") from None


class AzureStore(BucketStore):
    abilities = Abilities(enforces_if_absent=True, local=False)

    def __init__(self, location: BucketAddress, tuning: Tuning = DEFAULT_TUNING) -> None:
        super().__init__(location, tuning)
        self._container: ContainerClient | None = None
        self._uploading: dict[str, Any] = {
            "connection_timeout": tuning.upload_seconds,  # It also limits each write to the socket.
            "read_timeout": tuning.upload_seconds,
        }
        self._storing = dict(self._uploading)
        if tuning.storage_class:
            self._storing["standard_blob_tier"] = _tier(self.url, tuning.storage_class)

    def put(self, key: str, data: bytes, *, if_absent: bool = False) -> None:
        with self._blob(key) as blob:
            reply = blob.upload_blob(
                data, overwrite=not if_absent, validate_content=True, **self._storing
            )
        self._require_sound(bool(reply.get("etag")))

    def put_file(self, key: str, path: Path) -> None:
        """A large file goes in blocks. Those that an earlier try left are not sent again."""
        with path.open("rb") as source:
            if os.fstat(source.fileno()).st_size <= self._tuning.part_size:
                self.put(key, source.read())
                return
            staged = self._staged(key)
            blocks: list[BlobBlock] = []
            with self._blob(key) as blob:
                while data := source.read(self._tuning.part_size):
                    block = md5(data).hex() + f"{len(blocks):08}"
                    if block not in staged:
                        blob.stage_block(block, data, validate_content=True, **self._uploading)
                    blocks.append(BlobBlock(block))
                reply = blob.commit_block_list(blocks, **self._storing)
        self._require_sound(bool(reply.get("etag")))

    def list(self, prefix: str = "") -> Iterator[StoredObject]:
        root = self._location.prefix
        with self._client() as container:
            for found in container.list_blobs(
                root + prefix or None, results_per_page=self._tuning.page_size
            ):
                if is_key(key := found.name.removeprefix(root)):
                    yield StoredObject(key, found.size)

    def delete(self, key: str) -> None:
        with suppress(MissingObject), self._blob(key) as blob:
            blob.delete_blob()

    def abort_uploads(self, older_than_ns: int) -> int:
        """Azure has no request for this, and drops uncommitted blocks itself after a week."""
        return 0

    def _fetch(self, key: str, start: int, end: int | None) -> bytes:
        with self._blob(key) as blob:
            try:
                return blob.download_blob(start, end - start if end else None).readall()
            except HttpResponseError as error:
                if error.status_code == 416:
                    return b""
                raise

    def _staged(self, key: str) -> set[str]:
        with suppress(MissingObject), self._blob(key) as blob:
            return {block.id for block in blob.get_block_list("uncommitted")[1]}
        return set()

    def _check_reply(self, reply: requests.Response, **_options: object) -> None:
        """Read and check each reply before the SDK does.

        The SDK believes any range, and waits thrice for a stalled body whatever it is told.
        """
        try:
            body = reply.content
        except requests.RequestException:
            raise self._broken(reply.url) from None
        if reply.status_code >= 300 or reply.request.method != "GET":
            return
        if span := reply.request.headers.get("x-ms-range"):
            first, last = map(int, re.findall(r"\d+", str(span)))
            self._check_range(body, reply.headers.get("Content-Range", ""), first, last + 1)
        else:
            self._require_sound(body.removeprefix(BOM_UTF8).startswith(b"<?xml"))

    def _broken(self, endpoint: str) -> StoreUnavailable:
        why = f"{host_of(endpoint)} did not answer in time, or its reply was cut short"
        return StoreUnavailable(self.url, why)

    @contextmanager
    def _blob(self, key: str) -> Iterator[BlobClient]:
        name = self._name(key)
        with self._client(key) as container:
            yield container.get_blob_client(name)

    @contextmanager
    def _client(self, key: str = "") -> Iterator[ContainerClient]:
        """A client, whose errors about `key` become those of a store."""
        # Threads that race here each make a client, and the last one stays.
        container = self._container = self._container or self._connect()
        try:
            yield container
        except AzureError as error:
            raise self._translated(error, key, container.url) from None

    def _translated(self, error: AzureError, key: str, endpoint: str) -> StoreError:
        if isinstance(error, ServiceRequestError):
            return StoreUnavailable(self.url, f"{host_of(endpoint)} cannot be reached")
        if not isinstance(error, HttpResponseError) or not error.status_code:
            return self._broken(endpoint)
        code = getattr(error, "error_code", None) or ""
        code = getattr(code, "value", code)
        if code == "BlobNotFound":
            return MissingObject(self.url, key)
        if code == "BlobAlreadyExists":
            return ObjectExists(self.url, key)
        if code == "ContainerNotFound":
            why = "the container does not exist"
            return StoreRefused(self.url, why, "Check its name and the account, or create it")
        if error.status_code in (401, 403):
            why = "the credentials are wrong, have expired or lack a right"
            return StoreRefused(self.url, why, _SET_KEYS)
        if code in _PASSING_CODES:
            return StoreUnavailable(self.url, f"it answered {code}")
        return self._unexpected(error.status_code, code)

    def _connect(self) -> ContainerClient:
        session = requests.Session()
        session.hooks["response"].append(self._check_reply)
        for scheme in ("http://", "https://"):
            session.mount(scheme, requests.adapters.HTTPAdapter(pool_maxsize=CONNECTIONS))
        settings = self._connection_string()
        try:
            # Checked as typed: the SDK would take an unknown scheme for the name of a host.
            for endpoint in re.findall(r"(?i)BlobEndpoint=([^;]*)", settings):
                self._check_endpoint(endpoint)
            container = ContainerClient.from_connection_string(
                settings,
                self._location.bucket,
                session=session,
                retry_total=0,
                connection_timeout=self._tuning.connect_seconds,
                read_timeout=self._tuning.read_seconds,
                max_single_get_size=_ONE_REQUEST,
            )
            b64decode(getattr(container.credential, "account_key", ""))
        except ValueError:
            raise StoreRefused(self.url, "the credentials are malformed", _SET_KEYS) from None
        return container

    def _connection_string(self) -> str:
        if whole := os.environ.get("AZURE_STORAGE_CONNECTION_STRING"):
            return whole
        if account := os.environ.get("AZURE_STORAGE_ACCOUNT"):
            start = f"AccountName={account};BlobEndpoint=https://{account}.blob.core.windows.net"
            if key := os.environ.get("AZURE_STORAGE_KEY"):
                return f"{start};AccountKey={key}"
            if token := os.environ.get("AZURE_STORAGE_SAS_TOKEN"):
                return f"{start};SharedAccessSignature={token}"
        raise StoreRefused(self.url, "no credentials were found", _SET_KEYS)
