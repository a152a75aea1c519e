"""What the everyday suite measured, and the medians, ratios and goals drawn from it."""

import json
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from statistics import geometric_mean, median

from benchmark.disk import MIB
from benchmark.processes import Failed
from benchmark.report import Bound, Figure, figure_table, number, table
from benchmark.workloads import EVERYDAY

# The floor keeps bytes in memory, so it is no floor for the other two.
SMALL_FILES = [name for name in EVERYDAY if name not in ("write", "read_cold")]


@dataclass
class Round:
    """One target's turn. A workload is in `seconds` or in `failures`."""

    seconds: dict[str, float] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    sync_seconds: float | None = None
    stored_bytes: int | None = None
    peak_bytes: int | None = None


@dataclass
class Comparison:
    setting: str
    workloads: list[str]
    rounds: dict[str, list[Round]]  # By target. Ratios are to the first.

    @classmethod
    def load(cls, path: Path) -> "Comparison":
        try:
            saved = json.loads(path.read_text())
            rounds = {name: [Round(**r) for r in turns] for name, turns in saved["rounds"].items()}
            return cls(saved["setting"], saved["workloads"], rounds)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise Failed(f"{path} was not written by `everyday --json`: {error!r}") from error

    def seconds(self, target: str, workload: str) -> float | None:
        """The median, or None unless the workload succeeded in every round."""
        return self._median(target, lambda turn: turn.seconds.get(workload))

    def ratio(self, target: str, base: str, workloads: Collection[str]) -> float | None:
        """The geometric mean of `target`'s times over `base`'s, or None if one is missing."""
        ratios = []
        for workload in workloads:
            ours, theirs = self.seconds(target, workload), self.seconds(base, workload)
            if ours is None or theirs is None:
                return None
            ratios.append(ours / theirs)
        return geometric_mean(ratios) if ratios else None

    def failures(self) -> dict[tuple[str, str], str]:
        return {
            (target, workload): reason
            for target, turns in self.rounds.items()
            for turn in turns
            for workload, reason in turn.failures.items()
        }

    def goals(self) -> list[Figure]:
        to_floor = self.ratio("bvfs", "floor", SMALL_FILES)
        figures = [
            Figure("bvfs / floor, geometric mean on small files", to_floor, "x", ("at most", 1.5))
        ]
        leads: list[tuple[str, tuple[Bound, float], float]] = [
            ("rclone", ("over", 1), 3),
            ("juicefs", ("at least", 1.25), 3.7),
        ]
        for peer, lowest, overall in leads:
            mean = self.ratio(peer, "bvfs", EVERYDAY)
            closest, lead = "", None
            if mean is not None:
                lead, name = min((self.ratio(peer, "bvfs", [w]) or 0.0, w) for w in EVERYDAY)
                closest = f" (`{name}`)"
            figures += [
                Figure(f"{peer} / bvfs, lowest of the ten{closest}", lead, "x", lowest),
                Figure(f"{peer} / bvfs, geometric mean", mean, "x", ("at least", overall)),
            ]
        write = self.ratio("bvfs", "local", ["write"])
        return [*figures, Figure("bvfs / local disk, `write`", write, "x", ("at most", 1.1))]

    def markdown(self) -> str:
        base = next(iter(self.rounds))
        parts = [
            self.setting,
            f"Median seconds, and in brackets the ratio to {base}: above 1 is slower than {base}.",
            table(["Workload", *self.rounds], [*self._time_rows(base), *self._cost_rows()]),
            figure_table(self.goals()),
            *(
                f"{target} failed `{workload}`: {' '.join(reason.split())}"
                for (target, workload), reason in self.failures().items()
            ),
        ]
        return "\n\n".join(parts)

    def _median(self, target: str, pick: Callable[[Round], float | None]) -> float | None:
        values = [pick(turn) for turn in self.rounds.get(target, [])]
        known = [value for value in values if value is not None]
        return median(known) if known and known == values else None

    def _time_rows(self, base: str) -> Iterable[list[str]]:
        def cell(target: str, workload: str) -> str:
            seconds, ratio = self.seconds(target, workload), self.ratio(target, base, [workload])
            if seconds is None:
                return "failed"
            return number(seconds) + (f" ({ratio:.2f})" if ratio and target != base else "")

        for workload in self.workloads:
            yield [f"`{workload}`", *(cell(target, workload) for target in self.rounds)]
        for label, covered in (("", list(EVERYDAY)), (" on small files", SMALL_FILES)):
            if names := [name for name in covered if name in self.workloads]:
                means = (self.ratio(target, base, names) for target in self.rounds)
                cells = (f"({mean:.2f})" if mean else "" for mean in means)
                yield [f"Geometric mean of {len(names)}{label}", *cells]

    def _cost_rows(self) -> Iterable[list[str]]:
        costs: list[tuple[str, Callable[[Round], float | None], int]] = [
            ("`bvfs sync` at each pause and afterwards, s", lambda turn: turn.sync_seconds, 1),
            ("Stored, caches included, MiB", lambda turn: turn.stored_bytes, MIB),
            ("Peak memory, MiB", lambda turn: turn.peak_bytes, MIB),
        ]
        for label, pick, unit in costs:
            values = (self._median(target, pick) for target in self.rounds)
            yield [label, *("" if value is None else number(value / unit) for value in values)]
