"""The daily pruning and forgetting of unsynced files, which the server cannot do."""

import time
from collections.abc import Iterator
from contextlib import closing

import trio

from bvfs.catalog.rows import Rows
from bvfs.catalog.sqlite.connection import CatalogReader
from bvfs.catalog.tables import clocks, counters, unsynced
from bvfs.model import activities, clock
from bvfs.model.operations import Erase, Operation, Purge
from bvfs.model.units import DAY, parse_age
from bvfs.namespace.config import TreeConfig
from bvfs.namespace.history.ages import Ages
from bvfs.namespace.plans import forgetting
from bvfs.namespace.plans.pruning import planning
from bvfs.namespace.scratch import Scratch
from bvfs.protocol import replica_state
from bvfs.upkeep.retention import daily_policies
from bvfs.vault.parts import Parts


async def prune_if_due(parts: Parts) -> None:
    now, rows = clock.read(), parts.ledger.rows
    if abs(now.time - counters.value(rows, counters.TENDED)) < DAY:
        return
    if not unsynced.has_any(rows) or replica_state.load(rows).lacks(past=True):
        return
    parts.ledger.run(clocks.note_reading, now)  # Time passes for an idle tree too.
    await parts.commits.settle(open_files=False)

    by = activities.own("bvfs prune")

    async def apply(operations: list[Operation]) -> None:
        await parts.commands.apply(operations, by)
        await parts.commits.commit()

    def prune() -> None:
        with closing(CatalogReader(parts.folder.catalog)) as committed:
            for operations in _planned(parts.folder.settings().of_tree(), committed):
                trio.from_thread.run(apply, operations)

    await trio.to_thread.run_sync(prune)
    parts.ledger.run(counters.put, counters.TENDED, now.time)


def _planned(config: TreeConfig, rows: Rows) -> Iterator[list[Operation]]:
    """`rows` must show each list before the next is asked for."""
    cursor, scratch = replica_state.load(rows).cursor, Scratch(rows, config.scratch)
    retention = parse_age(config.retention) if config.retention else None

    def is_own(node: bytes) -> bool:
        return unsynced.has(rows, node) and rows.node(node).since <= cursor

    for policy in daily_policies(Ages(rows), retention, scratch):
        with planning(rows, b"/", policy, trio.from_thread.check_cancelled) as plan:
            found: list[Operation] = []
            for op in plan.operations(time.time_ns()):
                if isinstance(op, Erase) and (own := [v for v in op.versions if is_own(v[0])]):
                    found.append(op._replace(versions=tuple(own)))
                elif isinstance(op, Purge) and (nodes := tuple(filter(is_own, op.nodes))):
                    found.append(op._replace(nodes=nodes))
            yield found
            yield from map(list, forgetting.phases(plan, time.time_ns(), scratch, cursor))
