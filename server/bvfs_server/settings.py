"""What the operator sets, in `BVFS_*` variables."""

import os
from dataclasses import dataclass, field
from typing import Self

from bvfs.client.tokens import server_url
from bvfs.model.errors import BvfsError
from bvfs.model.units import DAY, SECOND, match_age, parse_age
from bvfs.stores.urls import normal_url
from bvfs.upkeep.retention import GRACE
from bvfs_server.errors import Invalid

DEFAULT_PORT = 8470
DEFAULT_GRPC_PORT = 8471


@dataclass(frozen=True)
class Settings:
    database_url: str = field(repr=False)
    store_url: str
    nats_url: str | None = field(default=None, repr=False)
    presign: bool = True  # Whether clients can reach the store themselves.
    upload_lifetime: int = DAY
    retry_pause: int = 30 * SECOND  # After a consumer's first failure on an event.
    grace: int = GRACE
    periods: dict[str, int] = field(default_factory=dict)  # Of scheduled workers, by name.
    public_url: str | None = None  # What links start with. By default, what the request named.
    redis_url: str | None = field(default=None, repr=False)
    requests_per_minute: int = 30_000  # For each user. 0 is no limit.
    opensearch_url: str | None = field(default=None, repr=False)
    model: str | None = None  # With one, files can be searched by meaning.

    @classmethod
    def from_environment(cls) -> Self:
        return cls(
            _required("BVFS_DATABASE_URL"),
            normal_url(_required("BVFS_STORE_URL")),
            os.environ.get("BVFS_NATS_URL") or None,
            _is_on("BVFS_PRESIGN"),
            _age("BVFS_UPLOAD_LIFETIME", cls.upload_lifetime),
            retry_pause=_age("BVFS_RETRY_PAUSE", cls.retry_pause),
            grace=_age("BVFS_GRACE", cls.grace),
            periods=_periods("BVFS_PERIODS"),
            public_url=server_url(url) if (url := os.environ.get("BVFS_PUBLIC_URL")) else None,
            redis_url=os.environ.get("BVFS_REDIS_URL") or None,
            requests_per_minute=_count("BVFS_REQUESTS_PER_MINUTE", cls.requests_per_minute),
            opensearch_url=os.environ.get("BVFS_OPENSEARCH_URL") or None,
            model=os.environ.get("BVFS_MODEL") or None,
        )

    def environment(self) -> dict[str, str]:
        """The variables that lead another process to the same engines."""
        return {
            "BVFS_DATABASE_URL": self.database_url,
            "BVFS_STORE_URL": self.store_url,
            "BVFS_NATS_URL": self.nats_url or "",
            "BVFS_REDIS_URL": self.redis_url or "",
            "BVFS_OPENSEARCH_URL": self.opensearch_url or "",
            "BVFS_MODEL": self.model or "",
        }


def _required(name: str) -> str:
    if value := os.environ.get(name):
        return value
    raise Invalid(f"{name} is not set", "Set it, or source the env file of `bvfs-server dev`")


def _is_on(name: str) -> bool:
    value = (os.environ.get(name) or "on").lower()
    if value not in ("on", "off"):
        raise Invalid(f"{name} is neither on nor off")
    return value == "on"


def _periods(name: str) -> dict[str, int]:
    pairs = (each.partition("=") for each in os.environ.get(name, "").split(",") if each.strip())
    periods = {worker.strip().lower(): match_age(age) or 0 for worker, _, age in pairs}
    if min(periods.values(), default=SECOND) < SECOND:
        raise Invalid(f"{name} cannot be read", "Write it like gc=1h,backup=30s, with 1s or more")
    return periods


def _age(name: str, default: int) -> int:
    try:
        return parse_age(os.environ[name]) if os.environ.get(name) else default
    except BvfsError as error:
        raise Invalid(f"{name}: {error.cause}", error.next_step) from None


def _count(name: str, default: int) -> int:
    value = os.environ.get(name) or str(default)
    if not (value.isdecimal() and len(value) < 19):
        raise Invalid(f"{name} is not a whole number")
    return int(value)
