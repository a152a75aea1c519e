"""boto3's clients for one store, with the credentials and the region that hold at present."""

from __future__ import annotations

import hashlib
import hmac
import os
from functools import cache, partial
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import boto3
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.exceptions import NoCredentialsError
from botocore.loaders import create_loader
from botocore.session import get_session

from bvfs.stores.bucket import CONNECTIONS, BucketAddress, Tuning

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

_GCS_ENDPOINT = "https://storage.googleapis.com"
_GCS_ALGORITHM = "GOOG4-HMAC-SHA256"
_FILES = {"AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials", "AWS_CONFIG_FILE": "~/.aws/config"}

_loader_for = cache(create_loader)


def files_stamp() -> list[object]:
    """It changes when a file that may hold credentials does. A client reads those only once."""
    stamp: list[object] = []
    for variable, usual in _FILES.items():
        try:
            found = os.stat(os.path.expanduser(os.environ.get(variable, usual)))
        except OSError:
            stamp.append(None)
        else:
            stamp.append((found.st_ino, found.st_size, found.st_ctime_ns))
    return stamp


class Clients:
    """Making them sends nothing to the store."""

    def __init__(self, location: BucketAddress, tuning: Tuning) -> None:
        core = get_session()
        # Sessions share the description of the API, whose parsing is most of what they cost.
        core.register_component("data_loader", _loader_for(core.get_config_variable("data_path")))
        # Of AWS's tools, only boto3 passes over AWS_REGION.
        region = tuning.region or os.environ.get("AWS_REGION") or None
        self._session = boto3.Session(botocore_session=core, region_name=region)
        # A client made without credentials would never look for them again.
        if (credentials := self._session.get_credentials()) is None:
            raise NoCredentialsError
        is_overridden = os.environ.get("AWS_ENDPOINT_URL") or os.environ.get("AWS_ENDPOINT_URL_S3")
        self._endpoint = _GCS_ENDPOINT if location.scheme == "gs" and not is_overridden else None
        self.region: str | None = None  # The one for which the store has accepted a signature.
        self._signers: dict[str | None, S3Client] = {}
        self.quick = self._client(tuning.connect_seconds, tuning.read_seconds)
        self.patient = self._client(tuning.upload_seconds, tuning.upload_seconds)
        for client in self.quick, self.patient:
            client.meta.events.register("after-call.s3", self._note_region)
        if location.scheme == "gs":
            translate = partial(_translate_for_gcs, credentials)
            self.patient.meta.events.register("before-send.s3.PutObject", translate)

    def signer(self) -> S3Client:
        """For URLs, whose users cannot follow a redirect to the bucket's region."""
        region = self.region
        if region not in self._signers:
            host = urlsplit(self.quick.meta.endpoint_url).hostname or ""
            # In any other style, boto3 signs for AWS's global host.
            style = {"addressing_style": "virtual"} if host.endswith(".amazonaws.com") else None
            self._signers[region] = self._client(1, 1, region, style)
        return self._signers[region]

    def _note_region(self, http_response: Any, context: dict[str, Any], **_: object) -> None:
        if http_response.status_code < 300 or http_response.status_code == 404:
            self.region = context.get("signing", {}).get("region") or context["client_region"]

    def _client(
        self, connect_seconds: float, read_seconds: float, region: str | None = None, s3: Any = None
    ) -> S3Client:
        config = Config(
            connect_timeout=connect_seconds,  # It also limits each write to the socket.
            read_timeout=read_seconds,
            retries={"total_max_attempts": 1},
            max_pool_connections=CONNECTIONS,
            signature_version="s3v4",
            # Only AWS knows the newer checksums.
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
            s3=s3,
        )
        return self._session.client("s3", region, endpoint_url=self._endpoint, config=config)


def _translate_for_gcs(credentials: Credentials, request: Any, **_: object) -> None:
    """Give GCS its own condition that a key is absent, since its S3 interface ignores S3's.

    GCS refuses a mix of `x-goog-` and `x-amz-` headers, so this signs anew, its way.
    """
    headers = request.headers
    if headers.pop("If-None-Match", None) is None:
        return
    url, keys = urlsplit(request.url), credentials.get_frozen_credentials()
    signed = {"x-goog-if-generation-match": "0"}
    for name in [name.lower() for name in headers if name.lower().startswith("x-amz-")]:
        value = headers.pop(name)
        signed[name.replace("amz", "goog", 1)] = value if isinstance(value, str) else value.decode()
    signed["host"] = url.netloc
    headers.update(signed)
    names, moment = sorted(signed), signed["x-goog-date"]
    lines = "".join(f"{name}:{signed[name]}\n" for name in names)
    canonical = [
        "PUT",
        url.path,
        url.query,
        lines,
        ";".join(names),
        signed["x-goog-content-sha256"],
    ]
    scope = f"{moment[:8]}/auto/storage/goog4_request"
    digest = hashlib.sha256("\n".join(canonical).encode()).hexdigest()
    signature = f"GOOG4{keys.secret_key}".encode()
    for step in *scope.split("/"), "\n".join([_GCS_ALGORITHM, moment, scope, digest]):
        signature = hmac.digest(signature, step.encode(), "sha256")
    headers["Authorization"] = (
        f"{_GCS_ALGORITHM} Credential={keys.access_key}/{scope}, "
        f"SignedHeaders={';'.join(names)}, Signature={signature.hex()}"
    )
