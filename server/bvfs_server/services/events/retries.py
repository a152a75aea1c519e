"""What becomes of an event that a consumer fails on, whether NATS or Postgres holds it."""

import logging
from typing import NamedTuple

log = logging.getLogger(__name__)

ATTEMPTS = 5  # After so many failures of a consumer, an event is a dead letter.


class DeadLetter(NamedTuple):
    consumer: str
    tenant: str
    seq: int
    error: str | None


def failed(consumer: str, attempt: int, error: Exception) -> tuple[int, str]:
    """Log it. Returns how many pauses pass until the next attempt, and the error to keep."""
    log.warning("%s failed on an event, attempt %d: %r", consumer, attempt, error)
    return 2 ** (attempt - 1), ascii(error)[:1000]
