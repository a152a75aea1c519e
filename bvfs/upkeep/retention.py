"""What a vault erases by itself, each day."""

from bvfs.model.units import DAY
from bvfs.namespace.ages import Ages
from bvfs.namespace.pruning import Policy
from bvfs.namespace.scratch import Scratch

GRACE = DAY
SCRATCH_AGE = DAY


def daily_policies(ages: Ages, retention: int | None, scratch: Scratch) -> list[Policy]:
    """Every moment within the age stays whole, however long ago its files were saved."""
    policies = [Policy(upto=ages.old_seq(SCRATCH_AGE), whole_moments=True, scratch_only=scratch)]
    if retention is not None:
        policies.append(Policy(upto=ages.old_seq(retention), whole_moments=True))
    return policies
