"""What a vault or a tenant erases by itself, each day."""

import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import clocks
from bvfs.model import clock
from bvfs.model.operations import Operation
from bvfs.model.units import DAY, parse_age
from bvfs.namespace.config import TreeConfig
from bvfs.namespace.history.ages import Ages
from bvfs.namespace.plans import forgetting
from bvfs.namespace.plans.pruning import Policy, planning
from bvfs.namespace.scratch import Scratch
from bvfs.upkeep.keeper import Keeper

GRACE = DAY
SCRATCH_AGE = DAY


def daily_policies(ages: Ages, retention: int | None, scratch: Scratch) -> list[Policy]:
    """Every moment within the age stays whole, however long ago its files were saved."""
    policies = [Policy(upto=ages.old_seq(SCRATCH_AGE), whole_moments=True, scratch_only=scratch)]
    if retention is not None:
        policies.append(Policy(upto=ages.old_seq(retention), whole_moments=True))
    return policies


def prune(
    keeper: Keeper,
    config: TreeConfig,
    reading: Callable[[], AbstractContextManager[Rows]],
    erase: Callable[[Operation, Policy], None],
    rules: Iterable[tuple[Policy, int]] = (),
    commit: Callable[[], None] | None = None,
) -> bool:
    """Erase what `config` lets go, and what each of the `rules` does after its age.

    Returns whether there was anything. The bytes are left to `gc`.
    """
    ages = Ages(keeper.rows)
    retention = parse_age(config.retention) if config.retention else None
    policies = daily_policies(ages, retention, Scratch(keeper.rows, config.scratch))
    policies += [policy._replace(upto=ages.old_seq(age)) for policy, age in rules]
    return apply(keeper, config, policies, reading, erase, commit)


def apply(
    keeper: Keeper,
    config: TreeConfig,
    policies: list[Policy],
    reading: Callable[[], AbstractContextManager[Rows]],
    erase: Callable[[Operation, Policy], None],
    commit: Callable[[], None] | None = None,
) -> bool:
    """Erase by each policy in turn. Returns whether there was anything.

    Each plan is made on rows from `reading`, which must show what `erase` did before. With a
    `commit`, after which the same rows show that too, what is erased is also forgotten.
    """
    erased = False
    for policy in policies:
        with reading() as rows:
            scratch = Scratch(rows, config.scratch)  # On the plan's rows.
            chosen = policy._replace(scratch_only=policy.scratch_only and scratch)
            with planning(rows, b"/", chosen, keeper.check_in) as plan:
                for operation in plan.operations(time.time_ns()):
                    erase(operation, policy)
                    erased = True
                if commit:
                    commit()
                    for phase in forgetting.phases(plan, time.time_ns(), scratch):
                        for step in phase:
                            erase(step, policy)
                        commit()
                        erased = True
    keeper.commit(clocks.note_reading, clock.read())  # Time passes for an idle tree too.
    return erased
