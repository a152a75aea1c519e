"""What the operator sets, in `BVFS_*` variables."""

import os
from dataclasses import dataclass, field, fields
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    NonNegativeInt,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
)

from bvfs.client.addresses import server_url
from bvfs.model.errors import BvfsError
from bvfs.model.units import DAY, SECOND, match_age, parse_age
from bvfs.stores.urls import normal_url
from bvfs.upkeep.retention import GRACE
from bvfs_server.errors import Misuse

DEFAULT_PORT = 8470
DEFAULT_GRPC_PORT = 8471


def _age(text: str, info: ValidationInfo) -> int:
    try:
        return parse_age(text)
    except BvfsError as error:
        raise Misuse(f"{_variable(info.field_name)}: {error.cause}", error.next_step) from None


def _periods(text: str) -> dict[str, int]:
    pairs = (each.partition("=") for each in text.split(",") if each.strip())
    periods = {worker.strip().lower(): match_age(age) or 0 for worker, _, age in pairs}
    if min(periods.values(), default=SECOND) < SECOND:
        next_step = "Write it like gc=1h,backup=30s, with 1s or more"
        raise Misuse("BVFS_PERIODS cannot be read", next_step)
    return periods


def _variable(setting: object) -> str:
    return f"BVFS_{setting}".upper()


_Age = Annotated[int, BeforeValidator(_age)]


@dataclass(frozen=True)
class Settings:
    """Each is read from the variable of its name: `grace` from BVFS_GRACE."""

    database_url: str = field(repr=False)
    store_url: Annotated[str, AfterValidator(normal_url)]
    nats_url: str | None = field(default=None, repr=False)
    presign: bool = True  # Whether clients can reach the store themselves.
    upload_lifetime: _Age = DAY
    retry_pause: _Age = 30 * SECOND  # After a consumer's first failure on an event.
    grace: _Age = GRACE
    lease_time: _Age = 30 * SECOND  # How long a silent device keeps a lease that is wanted.
    # Of scheduled workers, by name.
    periods: Annotated[dict[str, int], BeforeValidator(_periods)] = field(default_factory=dict)
    # What links start with. By default, what the request named.
    public_url: Annotated[str, AfterValidator(server_url)] | None = None
    redis_url: str | None = field(default=None, repr=False)
    requests_per_minute: NonNegativeInt = 30_000  # For each user. 0 is no limit.
    opensearch_url: str | None = field(default=None, repr=False)
    model: str | None = None  # With one, files can be searched by meaning.

    @classmethod
    def from_environment(cls) -> Self:
        """An empty variable counts as none."""
        given = {each.name: os.environ.get(_variable(each.name)) for each in fields(cls)}
        try:
            return TypeAdapter(cls).validate_python({k: v for k, v in given.items() if v})
        except ValidationError as errors:  # Its own text would show the value, perhaps a password.
            error = errors.errors()[0]
        name = _variable(error["loc"][0])
        if error["type"] == "missing":
            next_step = "Set it, or source the env file of `bvfs-server dev`"
            raise Misuse(f"{name} is not set", next_step)
        wrong = "neither on nor off" if error["type"] == "bool_parsing" else "not a whole number"
        raise Misuse(f"{name} is {wrong}")

    def environment(self) -> dict[str, str]:
        """The variables that lead another process to the same engines."""
        return {
            "BVFS_DATABASE_URL": self.database_url,
            "BVFS_STORE_URL": self.store_url,
            "BVFS_NATS_URL": self.nats_url or "",
            "BVFS_REDIS_URL": self.redis_url or "",
            "BVFS_OPENSEARCH_URL": self.opensearch_url or "",
            "BVFS_MODEL": self.model or "",
            "BVFS_LEASE_TIME": f"{self.lease_time // SECOND}s",
        }
