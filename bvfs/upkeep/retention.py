"""What a vault erases by itself, each day."""

from bvfs.model.units import DAY
from bvfs.namespace.pruning import Policy
from bvfs.namespace.scratch import Scratch

GRACE = DAY
SCRATCH_AGE = DAY


def daily_policies(now: int, retention: int | None, scratch: Scratch) -> list[Policy]:
    """Every moment within the age stays whole, however long ago its files were saved."""
    policies = [Policy(before=now - SCRATCH_AGE, whole_moments=True, scratch_only=scratch)]
    if retention is not None:
        policies.append(Policy(before=now - retention, whole_moments=True))
    return policies
