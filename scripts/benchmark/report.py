"""Markdown tables, goals, and the JSON file that every suite can write."""

import json
import os
import platform
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

import click

from benchmark.disk import MIB, home
from benchmark.processes import run

Bound = Literal["under", "at most", "at least", "over"]


def _in_a_folder(_: click.Context, __: click.Parameter, path: Path | None) -> Path | None:
    if path and not path.parent.is_dir():
        raise click.BadParameter(f"The folder {path.parent} does not exist.")
    return path


def output_option(*names: str, help: str) -> click.Option:
    """An option that names a file to write. A wrong one is refused before the long run."""
    file = click.Path(dir_okay=False, writable=True, path_type=Path)
    return click.Option(names, type=file, callback=_in_a_folder, help=help)


def among(known: Collection[str]) -> Callable[[object, object, str | None], list[str]]:
    """The callback of an option that takes some of these names, with commas between."""

    def parse(_: object, __: object, text: str | None) -> list[str]:
        names = [] if text is None else text.split(",")
        if unknown := [name for name in names if name not in known]:
            raise click.BadParameter(f"{unknown[0]!r} is not one of {', '.join(known)}.")
        return [name for name in known if name in names]

    return parse


JSON_OPTION = output_option("--json", "json_file", help="Also write the figures to this file.")


@dataclass(frozen=True)
class Figure:
    """A measurement, and its goal if it has one. A value of None was not measured."""

    measure: str
    value: float | None
    unit: str
    goal: tuple[Bound, float] | None = None

    @property
    def verdict(self) -> str:
        if self.value is None:
            return "not measured"
        if self.goal is None:
            return ""
        bound, limit = self.goal
        met = {
            "under": self.value < limit,
            "at most": self.value <= limit,
            "at least": self.value >= limit,
            "over": self.value > limit,
        }[bound]
        return "met" if met else "**missed**"


def number(value: float) -> str:
    """Three significant digits or more, and never an exponent."""
    if value == int(value) or abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:#.3g}" if abs(value) >= 0.001 else f"{value:.6f}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, *rows]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def figure_table(figures: Iterable[Figure]) -> str:
    rows = [
        (
            figure.measure,
            "" if figure.value is None else f"{number(figure.value)} {figure.unit}",
            f"{figure.goal[0]} {figure.goal[1]:g} {figure.unit}" if figure.goal else "",
            figure.verdict,
        )
        for figure in figures
    ]
    return table(("Measure", "Measured", "Target", "Result"), rows)


def publish(figures: Sequence[Figure], json_file: Path | None) -> None:
    """The whole output of a suite that measures a list of figures."""
    machine = describe_machine()
    print(f"{machine}\n\n{figure_table(figures)}")
    if json_file:
        write_json(json_file, {"machine": machine, "figures": list(map(asdict, figures))})


def write_json(path: Path, data: object) -> None:
    path.write_text(json.dumps(data, indent=1) + "\n")


def describe_machine() -> str:
    cores = len(os.sched_getaffinity(0))
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1024 * MIB)
    disk = run("df", "--output=fstype", home()).output.split()[-1]
    kernel = platform.release().partition("-")[0]
    return (
        f"{cores} {platform.machine()} cores, {memory:.0f} GiB, {disk}, Linux {kernel}, "
        f"Python {platform.python_version()}."
    )
