"""A comparison as an SVG: one panel of bars for each workload, each on its own scale."""

from collections.abc import Iterator
from html import escape

from benchmark.comparison import Comparison
from benchmark.report import number

COLUMNS = 3
MARGIN, HEADING = 16, 44
PANEL_WIDTH, LABEL_WIDTH, BAR_WIDTH, LINE = 290, 84, 140, 17
OURS, OTHERS = "#0b6bcb", "#a8b0ba"


def chart(comparison: Comparison) -> str:
    panel_height = LINE * (len(comparison.rounds) + 2)
    rows = -(-len(comparison.workloads) // COLUMNS)
    width, height = 2 * MARGIN + COLUMNS * PANEL_WIDTH, HEADING + rows * panel_height
    title = "Median seconds for each workload. Shorter is faster; each panel has its own scale."
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}"'
        f' viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12" fill="#1f2328">',
        f"<title>{title}</title>",
        f'<rect width="{width}" height="{height}" fill="#fff"/>',
        f'<text x="{MARGIN}" y="24" font-size="14">{title}</text>',
    ]
    for index, workload in enumerate(comparison.workloads):
        row, column = divmod(index, COLUMNS)
        x, y = MARGIN + column * PANEL_WIDTH, HEADING + row * panel_height
        lines += [f'<g transform="translate({x} {y})">', *_panel(comparison, workload), "</g>"]
    return "\n".join([*lines, "</svg>", ""])


def _panel(comparison: Comparison, workload: str) -> Iterator[str]:
    times = {target: comparison.seconds(target, workload) for target in comparison.rounds}
    longest = max(filter(None, times.values()), default=1.0)
    yield f'<text y="12" font-weight="bold">{escape(workload)}</text>'
    for line, (target, seconds) in enumerate(times.items(), 1):
        top, length = line * LINE, BAR_WIDTH * (seconds or 0) / longest
        colour = OURS if target.startswith("bvfs") else OTHERS
        value = "failed" if seconds is None else number(seconds)
        yield f'<text y="{top + 12}">{escape(target)}</text>'
        yield (
            f'<rect x="{LABEL_WIDTH}" y="{top + 2}" width="{length:.1f}" height="12"'
            f' fill="{colour}"/>'
        )
        yield f'<text x="{LABEL_WIDTH + length + 4:.1f}" y="{top + 12}">{value}</text>'
