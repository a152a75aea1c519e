"""GCS's own condition that a key is absent. Its S3 interface ignores S3's."""

import hashlib
import hmac
from typing import Any
from urllib.parse import urlsplit

from botocore.credentials import Credentials

_ALGORITHM = "GOOG4-HMAC-SHA256"


def translate_condition(credentials: Credentials, request: Any, **_: object) -> None:
    """GCS refuses a mix of `x-goog-` and `x-amz-` headers, so this signs anew, its way."""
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
    for step in *scope.split("/"), "\n".join([_ALGORITHM, moment, scope, digest]):
        signature = hmac.digest(signature, step.encode(), "sha256")
    headers["Authorization"] = (
        f"{_ALGORITHM} Credential={keys.access_key}/{scope}, "
        f"SignedHeaders={';'.join(names)}, Signature={signature.hex()}"
    )
