"""The share of a workload's time that the mount spends on telling activities.

Two runs differ by more than that, so the daemon is timed from within. Run as a program, this
module is `bvfs` with a stopwatch round each call of its `Attribution`.
"""

import mmap
import struct
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

from benchmark.disk import work_folder
from benchmark.inputs import build_inputs
from benchmark.processes import progress, run
from benchmark.report import Figure
from benchmark.vault import Vault
from benchmark.workloads import EVERYDAY

_SECONDS = struct.Struct("d")
_GOAL_PERCENT = 5
# The worst cases, with a process or a redirection for each file.
_LOOPS = {
    "a loop of `mv`": "for n in $(seq 500); do mv big big.old; mv big.old big; done",
    "a loop of `echo > FILE`": "mkdir loop; for n in $(seq 1000); do echo $n > loop/$n; done",
}


def figures() -> Iterator[Figure]:
    inputs = build_inputs()
    with work_folder() as work:
        vault, meter = Vault(work, (), {}), work / "meter"
        meter.write_bytes(_SECONDS.pack(0))

        def percent(script: str) -> float:
            [before] = _SECONDS.unpack(meter.read_bytes())
            seconds = inputs.shell(script, vault.folder).seconds
            [after] = _SECONDS.unpack(meter.read_bytes())
            return float(100 * (after - before) / seconds)

        try:
            mounting = "mount", vault.folder, "--vault", vault.path
            run(sys.executable, "-P", "-m", __name__, meter, *mounting, env=vault.env)
            vault.pid = vault.ask("status", vault.folder)["pid"]
            progress("Timing the attribution of the everyday workloads")
            shares = {name: percent(workload.script) for name, workload in EVERYDAY.items()}
            worst = max(shares, key=shares.__getitem__)
            measure = f"Attribution's largest share of an everyday workload ({worst})"
            yield Figure(measure, shares[worst], "%", ("under", _GOAL_PERCENT))
            for name, script in _LOOPS.items():
                yield Figure(f"Its share of {name}", percent(script), "%")
            vault.unmount()
        finally:
            vault.abandon()


def _run_metered(meter: Path) -> None:
    from bvfs.cli.main import main
    from bvfs.mount.attribution import Attribution

    with meter.open("r+b") as file:
        total = memoryview(mmap.mmap(file.fileno(), 0)).cast("d")

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            before, began = total[0], perf_counter()  # So a call within a call counts once.
            result = method(*arguments, **options)
            total[0] = before + perf_counter() - began
            return result

        return call

    for name, method in list(vars(Attribution).items()):
        if not name.startswith("_"):
            setattr(Attribution, name, timed(method))
    main()


if __name__ == "__main__":
    _run_metered(Path(sys.argv.pop(1)))
