"""A store on S3, or on anything that speaks it: MinIO, R2, and GCS with HMAC keys."""

from __future__ import annotations

import logging
import math
import os
import threading
import time
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from botocore import exceptions as sdk
from botocore.parsers import ResponseParserError
from urllib3.exceptions import HTTPError

from bvfs.model.units import SECOND
from bvfs.stores.bucket import DEFAULT_TUNING, BucketAddress, BucketStore, Tuning, host_of, md5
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
from bvfs.stores.s3_clients import Clients, files_stamp

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client
    from mypy_boto3_s3.type_defs import CompletedPartTypeDef, MultipartUploadTypeDef

log = logging.getLogger(__name__)

_MAX_PARTS = 10_000
_REGION_SECONDS = 30  # Or else a bucket that is down would cost a time-out for each signed URL.
# What a request that is sound, but late or unlucky, may be told.
_PASSING_CODES = {
    "BadDigest",
    "ConditionalRequestConflict",
    "IncompleteBody",
    "InvalidPart",
    "NoSuchUpload",
    "OperationAborted",
    "RequestTimeout",
}
# What S3's and boto3's errors mean to a user, in words that quote no credential.
_SET_KEYS = "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
_WRONG_REGION = ("the bucket is in another region", "Set AWS_REGION to the bucket's")
_BAD_TOKEN = ("the session token is wrong or has expired", "Renew the credentials")
_REFUSALS = {
    "NoSuchBucket": ("the bucket does not exist", "Check its name and the endpoint, or create it"),
    "InvalidBucketName": ("the bucket's name is not valid", "Check its name"),
    "InvalidAccessKeyId": ("the credentials are wrong: the access key is unknown", _SET_KEYS),
    "SignatureDoesNotMatch": ("the credentials are wrong: the secret key differs", _SET_KEYS),
    "AccessDenied": (
        "access is denied",
        "Check that the credentials may list, read, write and delete in the bucket",
    ),
    "ExpiredToken": _BAD_TOKEN,
    "InvalidToken": _BAD_TOKEN,
    "InvalidTokenId": _BAD_TOKEN,
    "AuthorizationHeaderMalformed": _WRONG_REGION,
    "PermanentRedirect": _WRONG_REGION,
    "RequestTimeTooSkewed": ("this machine's clock is far from the store's", "Set the clock"),
    "InvalidObjectState": ("the object is archived", "Restore it with the provider's tools"),
}
_RENEWABLE = {code for code, told in _REFUSALS.items() if told == _BAD_TOKEN or _SET_KEYS in told}


class _Condition(Enum):
    """What a store does with the condition that a key is absent."""

    UNTRIED = auto()
    HONOURED = auto()
    IGNORED = auto()
    REFUSED = auto()


class _ConditionRefused(Exception):
    pass


class S3Store(BucketStore):
    def __init__(self, location: BucketAddress, tuning: Tuning = DEFAULT_TUNING) -> None:
        super().__init__(location, tuning)
        self._condition = _Condition.UNTRIED
        self._bucket = location.bucket
        self._class: dict[str, Any] = (
            {"StorageClass": tuning.storage_class} if tuning.storage_class else {}
        )
        self._lock = threading.Lock()
        self._clients: Clients | None = None
        self._stamp: object = None  # Of the files that the clients were made from.
        self._region_asked = -math.inf

    @property
    def abilities(self) -> Abilities:
        return Abilities(enforces_if_absent=self._condition is _Condition.HONOURED, local=False)

    def put(self, key: str, data: bytes, *, if_absent: bool = False) -> None:
        """Each process finds out for itself what the store does, since providers change."""
        if not if_absent:
            return self._put(key, data)
        if self._condition is _Condition.HONOURED:
            with suppress(_ConditionRefused):
                return self._put(key, data, IfNoneMatch="*")
        with suppress(MissingObject):
            self.read(key, 0, 0)
            raise ObjectExists(self.url, key)
        if self._condition is not _Condition.REFUSED:
            with suppress(_ConditionRefused):
                self._put(key, data, IfNoneMatch="*")
                return self._try_condition(key, data)
        self._put(key, data)
        self._learn(_Condition.REFUSED)  # Only now is it sure that nothing else was at fault.

    def _try_condition(self, key: str, data: bytes) -> None:
        """Writing the same bytes again does no harm, and leaves nothing to clear away."""
        if self._condition is _Condition.UNTRIED:
            with suppress(StoreError, _ConditionRefused):
                try:
                    self._put(key, data, IfNoneMatch="*")
                except ObjectExists:
                    self._learn(_Condition.HONOURED)
                else:
                    self._learn(_Condition.IGNORED)

    def _learn(self, condition: _Condition) -> None:
        if condition not in (self._condition, _Condition.HONOURED):
            log.info("The store %s has %s a conditional write", self.url, condition.name.lower())
        self._condition = condition

    def _put(self, key: str, data: bytes, **condition: Any) -> None:
        name, checksum = self._name(key), b64encode(md5(data)).decode()
        with self._client(key, uploading=True) as client:
            try:
                reply = client.put_object(
                    Bucket=self._bucket,
                    Key=name,
                    Body=data,
                    ContentMD5=checksum,
                    **self._class,
                    **condition,
                )
            except sdk.ClientError as error:
                if condition and self._may_refuse_condition(error):
                    raise _ConditionRefused from None
                raise
        self._require_sound("ETag" in reply)

    def _may_refuse_condition(self, error: sdk.ClientError) -> bool:
        if (code := _code_of(error)) in _PASSING_CODES:
            return False
        if self._location.scheme == "gs":  # Its condition also takes another kind of signature.
            return _status_of(error) in (400, 403, 501)
        return _status_of(error) in (400, 501) and not _refusal(self.url, code)

    def put_file(self, key: str, path: Path) -> None:
        """A large file goes in parts. Those that an earlier try left are not sent again."""
        with path.open("rb") as source:
            size = os.fstat(source.fileno()).st_size
            if size <= self._tuning.part_size:
                self.put(key, source.read())
            else:
                self._put_parts(key, source, max(self._tuning.part_size, size // _MAX_PARTS + 1))

    def list(self, prefix: str = "") -> Iterator[StoredObject]:
        root = self._location.prefix
        with self._client() as client:
            for page in client.get_paginator("list_objects_v2").paginate(
                Bucket=self._bucket,
                Prefix=root + prefix,
                PaginationConfig={"PageSize": self._tuning.page_size},
            ):
                self._require_sound("IsTruncated" in page)
                for found in page.get("Contents", ()):
                    if is_key(key := found["Key"].removeprefix(root)):
                        yield StoredObject(key, found["Size"])

    def delete(self, key: str) -> None:
        name = self._name(key)
        with suppress(MissingObject), self._client(key) as client:  # Only GCS minds an absent one.
            client.delete_object(Bucket=self._bucket, Key=name)

    def abort_uploads(self, older_than_ns: int) -> int:
        root, aborted = self._location.prefix, 0
        # MinIO finds uploads by a whole key or with no prefix, but not by a folder.
        for upload in self._uploads(""):
            name = upload["Key"]
            is_ours = name.startswith(root) and is_key(name.removeprefix(root))
            if is_ours and upload["Initiated"].timestamp() * SECOND < older_than_ns:
                with self._client() as client, suppress(client.exceptions.NoSuchUpload):
                    client.abort_multipart_upload(
                        Bucket=self._bucket, Key=name, UploadId=upload["UploadId"]
                    )
                    aborted += 1
        return aborted

    def presign(self, key: str, seconds: int, *, put_size: int | None = None) -> str:
        """A URL that lets anyone GET the object; or, with `put_size`, PUT that many bytes to it."""
        named: dict[str, object] = {"Bucket": self._bucket, "Key": self._name(key)}
        with self._client():
            clients = self._connected()
        if clients.region is None and time.monotonic() > self._region_asked + _REGION_SECONDS:
            with suppress(StoreError):  # Whoever uses the URL meets any fault too.
                self.read("probe", 0, 0)
            self._region_asked = time.monotonic()
        with self._client():
            with self._lock:
                client = clients.signer()
            if put_size is None:
                return client.generate_presigned_url("get_object", named, seconds)
            named["ContentLength"] = put_size
            return client.generate_presigned_url("put_object", named, seconds)

    def _fetch(self, key: str, start: int, end: int | None) -> bytes:
        name, span = self._name(key), f"bytes={start}-{end - 1 if end else ''}"
        with self._client(key) as client:
            try:
                reply = client.get_object(Bucket=self._bucket, Key=name, Range=span)
            except sdk.ClientError as error:
                if _code_of(error) == "InvalidRange":
                    return b""
                raise
            data = reply["Body"].read()
        if "ContentRange" in reply:
            self._check_range(data, reply["ContentRange"], start, end)
            return data
        self._require_sound("ETag" in reply and len(data) == reply.get("ContentLength"))
        return data[start:end]  # A server may answer a range with the whole object.

    def _put_parts(self, key: str, source: BinaryIO, part_size: int) -> None:
        name = self._name(key)
        parts: list[CompletedPartTypeDef] = []
        with self._client(key, uploading=True) as client:
            upload, sent = self._unfinished(name)
            if not upload:
                started = client.create_multipart_upload(
                    Bucket=self._bucket, Key=name, **self._class
                )
                self._require_sound("UploadId" in started)
                upload = started["UploadId"]
            while data := source.read(part_size):
                number, checksum = len(parts) + 1, md5(data)
                tag = sent.get(number, "")
                if tag.strip('"') != checksum.hex():
                    tag = client.upload_part(
                        Bucket=self._bucket,
                        Key=name,
                        UploadId=upload,
                        PartNumber=number,
                        Body=data,
                        ContentMD5=b64encode(checksum).decode(),
                    ).get("ETag", "")
                parts.append({"PartNumber": number, "ETag": tag})
            reply = client.complete_multipart_upload(
                Bucket=self._bucket, Key=name, UploadId=upload, MultipartUpload={"Parts": parts}
            )
        self._require_sound("ETag" in reply)

    def _unfinished(self, name: str) -> tuple[str | None, dict[int, str]]:
        """The id of an upload to resume, and the ETag of each part in it."""
        # A key that may not list uploads can still make them.
        with suppress(StoreRefused), self._client() as client:
            for upload in self._uploads(name):
                if upload["Key"] == name:
                    pages = client.get_paginator("list_parts").paginate(
                        Bucket=self._bucket, Key=name, UploadId=upload["UploadId"]
                    )
                    parts = (part for page in pages for part in page.get("Parts", ()))
                    return upload["UploadId"], {part["PartNumber"]: part["ETag"] for part in parts}
        return None, {}

    def _uploads(self, prefix: str) -> tuple[MultipartUploadTypeDef, ...]:
        with self._client() as client:
            paginator = client.get_paginator("list_multipart_uploads")
            pages = paginator.paginate(Bucket=self._bucket, Prefix=prefix)
            return tuple(upload for page in pages for upload in page.get("Uploads", ()))

    @contextmanager
    def _client(self, key: str = "", *, uploading: bool = False) -> Iterator[S3Client]:
        """A client, whose errors about `key` become those of a store."""
        endpoint = ""
        try:
            clients = self._connected()
            client = clients.patient if uploading else clients.quick
            endpoint = client.meta.endpoint_url
            yield client
        except sdk.ClientError as error:
            code = _code_of(error)
            if code == "NoSuchKey":
                raise MissingObject(self.url, key) from None
            if code == "PreconditionFailed":
                raise ObjectExists(self.url, key) from None
            if code in _PASSING_CODES:
                raise StoreUnavailable(self.url, f"it answered {code}") from None
            if code in _RENEWABLE:
                self._stamp = None  # A program that the files name may have newer credentials.
            raise _refusal(self.url, code) or self._unexpected(_status_of(error), code) from None
        except (sdk.BotoCoreError, HTTPError, ResponseParserError) as error:
            raise _lasting_or_passing(self.url, endpoint, error) from None

    def _connected(self) -> Clients:
        with self._lock:
            stamp = files_stamp()
            if self._clients is None:
                self._clients = self._connect()
            elif stamp != self._stamp:
                with suppress(sdk.BotoCoreError, StoreRefused):  # A file may be half written.
                    region, self._clients = self._clients.region, self._connect()
                    self._clients.region = region
            self._stamp = stamp
            return self._clients

    def _connect(self) -> Clients:
        try:
            clients = Clients(self._location, self._tuning)
            self._check_endpoint(clients.quick.meta.endpoint_url)
        except sdk.BotoCoreError:
            raise
        except ValueError:
            raise self._bad_endpoint() from None
        return clients


def _status_of(error: sdk.ClientError) -> int:
    return error.response["ResponseMetadata"]["HTTPStatusCode"]


def _code_of(error: sdk.ClientError) -> str:
    return error.response.get("Error", {}).get("Code") or ""


def _refusal(url: str, code: str) -> StoreRefused | None:
    """The meaning of an error code that the store answered, if it is a known one."""
    return StoreRefused(url, *_REFUSALS[code]) if code in _REFUSALS else None


def _lasting_or_passing(url: str, endpoint: str, error: Exception) -> StoreError:
    """The meaning of a failure that came with no answer from the store."""
    host, kind = host_of(endpoint), type(error).__name__
    match error:
        case sdk.NoCredentialsError() | sdk.PartialCredentialsError():
            return StoreRefused(url, "no credentials were found", _SET_KEYS)
        case sdk.ProfileNotFound():
            return StoreRefused(url, "the AWS profile does not exist", "Check AWS_PROFILE")
        case sdk.SSLError() if "CERTIFICATE_VERIFY_FAILED" in str(error):
            why = f"the certificate of {host} is not trusted"
            return StoreRefused(url, why, "Check the endpoint, or set AWS_CA_BUNDLE")
        case sdk.HTTPClientError() if "Invalid header" in str(error):
            return StoreRefused(url, "the credentials are malformed", "Remove any line break")
        case sdk.ReadTimeoutError() | sdk.ConnectTimeoutError():
            return StoreUnavailable(url, f"{host} did not answer in time")
        case sdk.ConnectionError():
            return StoreUnavailable(url, f"{host} cannot be reached")
        case sdk.CredentialRetrievalError():
            return StoreUnavailable(url, "the credentials could not be fetched")
        case sdk.BotoCoreError() if not isinstance(
            error, sdk.HTTPClientError | sdk.IncompleteReadError
        ):
            return StoreRefused(url, f"the AWS settings do not work ({kind})", "Check them")
    return StoreUnavailable(url, f"the connection to {host} broke, or its reply was cut short")
