"""Real object stores on loopback, from the programs that scripts/services installs."""

import os
import secrets
import shutil
import socket
import subprocess
import time
from abc import ABC, abstractmethod
from base64 import b64encode
from http.client import HTTPConnection
from pathlib import Path
from typing import TYPE_CHECKING, Self

import boto3

from benchmark.processes import Failed

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

_PROGRAMS = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bvfs-services/bin"
_START_SECONDS = 90


class Server(ABC):
    """Runs on a free port, with its data in `folder`, until `with` ends."""

    program: str
    _ready_path = "/"

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.secret = b64encode(secrets.token_hex(15).encode()).decode()
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port: int = probe.getsockname()[1]

    @classmethod
    def installed(cls) -> str | None:
        return shutil.which(cls.program, path=_PROGRAMS) or shutil.which(cls.program)

    def __enter__(self) -> Self:
        if not (program := self.installed()):
            raise Failed(f"{self.program} is not installed. Run scripts/services.")
        arguments, settings = self._command()
        log = self.folder / "log"
        with log.open("wb") as output:
            self._process = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", program, *arguments],
                cwd=self.folder,
                env={"PATH": os.environ["PATH"], "HOME": str(self.folder), **settings},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
        deadline = time.monotonic() + _START_SECONDS
        while not self._is_ready():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.__exit__()
                raise Failed(f"{self.program} did not start: {log.read_text()[-1000:]}")
            time.sleep(0.05)
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()

    @abstractmethod
    def make_bucket(self, name: str) -> str:
        """Make an empty bucket, and give its URL."""

    @abstractmethod
    def environment(self, port: int | None = None) -> dict[str, str]:
        """The variables that lead a client here, or to a proxy on `port`."""

    @abstractmethod
    def _command(self) -> tuple[list[str], dict[str, str]]:
        """The program's arguments and variables."""

    def _is_ready(self) -> bool:
        connection = HTTPConnection("127.0.0.1", self.port, timeout=5)
        try:
            connection.request("GET", self._ready_path)
            return connection.getresponse().status < 500
        except OSError:
            return False
        finally:
            connection.close()


class Minio(Server):
    program = "minio"
    user = "bvfs-access-key"
    _ready_path = "/minio/health/cluster"

    def make_bucket(self, name: str) -> str:
        self._client().create_bucket(Bucket=name)
        return f"s3://{name}"

    def count_objects(self, url: str) -> int:
        listing = self._client().get_paginator("list_objects_v2")
        return sum(page["KeyCount"] for page in listing.paginate(Bucket=url.removeprefix("s3://")))

    def _client(self) -> "S3Client":
        return boto3.client(
            "s3",
            endpoint_url=f"http://127.0.0.1:{self.port}",
            aws_access_key_id=self.user,
            aws_secret_access_key=self.secret,
            region_name="us-east-1",
        )

    def environment(self, port: int | None = None) -> dict[str, str]:
        return {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port or self.port}",
            "AWS_ACCESS_KEY_ID": self.user,
            "AWS_SECRET_ACCESS_KEY": self.secret,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def _command(self) -> tuple[list[str], dict[str, str]]:
        return ["server", "--quiet", "--address", f"127.0.0.1:{self.port}", "data"], {
            "MINIO_ROOT_USER": self.user,
            "MINIO_ROOT_PASSWORD": self.secret,
            "MINIO_BROWSER": "off",
            "MINIO_UPDATE": "off",
        }


class Azurite(Server):
    program = "azurite-blob"
    user = "bvfs"

    def make_bucket(self, name: str) -> str:
        from azure.storage.blob import ContainerClient

        address = self.environment()["AZURE_STORAGE_CONNECTION_STRING"]
        ContainerClient.from_connection_string(address, name).create_container()
        return f"az://{name}"

    def environment(self, port: int | None = None) -> dict[str, str]:
        return {
            "AZURE_STORAGE_CONNECTION_STRING": f"AccountName={self.user};AccountKey={self.secret};"
            f"BlobEndpoint=http://127.0.0.1:{port or self.port}/{self.user}"
        }

    def _command(self) -> tuple[list[str], dict[str, str]]:
        address = ["--blobHost", "127.0.0.1", "--blobPort", str(self.port)]
        # The SDK's API version is often newer than those that Azurite lists.
        flags = ["--silent", "--disableTelemetry", "--skipApiVersionCheck"]
        return address + flags, {"AZURITE_ACCOUNTS": f"{self.user}:{self.secret}"}
