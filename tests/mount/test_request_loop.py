import math
import os
import socket
from types import SimpleNamespace

import pytest
import trio

from bvfs.mount import request_loop


async def test_the_baton_passes_on_only_when_its_holder_waits():
    baton, order = request_loop.Baton(), []

    async def second():
        async with baton:
            order.append("second")

    async with trio.open_nursery() as nursery:
        async with baton:
            nursery.start_soon(second)
            await trio.sleep(0.01)
        for _ in range(3):
            async with baton:
                order.append("first")
    assert order == ["first", "first", "first", "second"]


@pytest.mark.parametrize("answered", [True, False])
async def test_an_endless_run_of_requests_lets_other_tasks_run(answered):
    device, kernel = socket.socketpair()
    kernel.send(b"always readable")
    served = 0

    def take(*_):
        nonlocal served
        served += 1
        return True

    async def serve():
        flags = {"is_kept": False, "gives_way": False}
        watch = request_loop.Watch(SimpleNamespace(take=take, answer=lambda: answered, **flags))
        while True:
            await watch.wait_readable(device.fileno())

    with device, kernel:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(serve)
            for _ in range(10):
                await trio.sleep(0.001)
            nursery.cancel_scope.cancel()
    assert served > 10


async def test_a_stop_ends_a_task_that_a_request_has_just_woken(monkeypatch):
    requests = [True]
    flags = {"is_kept": False, "gives_way": False}
    channel = SimpleNamespace(take=lambda *_: requests.pop(), answer=lambda: True, **flags)
    watch = request_loop.Watch(channel)

    async def woken_and_then_stopped(_):
        watch.stop()

    monkeypatch.setattr(request_loop.pyfuse3, "terminate", lambda: None)  # There is no session.
    monkeypatch.setattr(trio.lowlevel, "wait_readable", woken_and_then_stopped)
    with pytest.raises(trio.ClosedResourceError):
        await watch.wait_readable(0)
    assert requests


class Machine:
    """A clock and a channel, on which each request comes a fixed time after the last reply."""

    is_kept = gives_way = False

    def __init__(self, monkeypatch, *, pause, shares_a_core=False, preempted_every=math.inf):
        self.now = self.due = self.ran = self.spun = 0.0
        self.pause, self.shares_a_core, self.slice = pause, shares_a_core, preempted_every
        self.sleeps, self.has_slept = 0, False
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
        monkeypatch.setattr(request_loop, "time", SimpleNamespace(monotonic=lambda: self.now))
        monkeypatch.setattr(trio.lowlevel, "wait_readable", self.sleep)

    def answer(self):
        return False

    def take(self, spin, sleep):
        end = self.now + spin / 1e9
        while not self.has_slept and self.now < end:
            self.now, self.ran, self.spun = self.now + 1e-6, self.ran + 1e-6, self.spun + 1e-6
            if self.ran > self.slice:
                self.now, self.ran = self.now + 0.003, 0.0
            if not self.shares_a_core and self.now >= self.due:
                return True
        if sleep and not self.has_slept:
            if self.due > self.now + sleep / 1e9:
                self.now += sleep / 1e9
            else:
                self.wake()
        taken, self.has_slept = self.has_slept, False
        return taken

    async def sleep(self, _):
        self.wake()

    def wake(self):
        self.has_slept = True
        self.now = (
            self.now + self.pause if self.shares_a_core else max(self.now, self.due)
        ) + 30e-6
        self.sleeps += 1
        self.ran = 0.0

    async def serve(self, requests):
        """How long they take, as a share of what they would if it always slept."""
        watch = request_loop.Watch(self)
        for _ in range(requests):
            await watch.wait_readable(0)
            self.due = self.now + self.pause
        return self.now / (requests * (self.pause + 30e-6))


async def test_an_idle_machine_is_polled_on(monkeypatch):
    machine = Machine(monkeypatch, pause=30e-6)
    assert await machine.serve(5000) < 0.55
    assert machine.sleeps < 50


@pytest.mark.parametrize("crowd", [{"shares_a_core": True}, {"preempted_every": 0.001}])
async def test_polling_costs_little_on_a_crowded_machine(monkeypatch, crowd):
    assert await Machine(monkeypatch, pause=30e-6, **crowd).serve(50_000) < 1.15


async def test_a_quiet_device_is_slept_on_after_one_short_poll(monkeypatch):
    machine, polled, real = Machine(monkeypatch, pause=1), [], Machine.sleep

    async def sleep(_):
        polled.append(machine.ran)
        await real(machine, _)

    monkeypatch.setattr(trio.lowlevel, "wait_readable", sleep)
    await machine.serve(20)
    assert machine.sleeps == 20
    assert 0 < max(polled) < 1.2 * request_loop.POLL_SECONDS


async def test_one_core_is_never_polled_on(monkeypatch):
    machine = Machine(monkeypatch, pause=30e-6, shares_a_core=True)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0})
    assert await machine.serve(100) < 1.01
    assert machine.spun == 0
