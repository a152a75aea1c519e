from types import SimpleNamespace

import pytest
import trio

from bvfs.vault import cpu_load
from bvfs.vault.cpu_load import CpuLoad


@pytest.mark.parametrize(
    ("options", "answers"),
    [
        ({}, [False, True, True, False, False]),
        ({"looks": 3}, [False, False, True, True, False]),
        ({"loop_only": True}, [False] * 5),
    ],
)
async def test_work_is_summed_over_the_last_looks(monkeypatch, autojump_clock, options, answers):
    began = trio.current_time()

    def process_time():
        """Threads take a whole core in the second and third seconds."""
        return min(max(trio.current_time() - began - 1, 0), 2)

    clocks = SimpleNamespace(process_time=process_time, thread_time=lambda: 0)
    monkeypatch.setattr(cpu_load, "time", clocks)
    looking = CpuLoad(0.5, 1, **options)
    assert [await looking.is_busy() for _ in answers] == answers
