import os
import socket

import pyfuse3
import trio

from bvfs.mount import waiting


async def test_the_baton_passes_on_only_when_its_holder_waits():
    baton, order = waiting.Baton(), []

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


async def test_an_endless_run_of_requests_lets_other_tasks_run():
    device, kernel = socket.socketpair()
    kernel.send(b"always readable")
    watch, served = waiting.Watch(), 0

    async def serve():
        nonlocal served
        while True:
            await watch.wait_readable(device.fileno())
            served += 1

    with device, kernel:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(serve)
            for _ in range(10):
                await trio.sleep(0.001)
            nursery.cancel_scope.cancel()
    assert served > 10


async def test_a_quiet_device_is_slept_on():
    device, kernel = socket.socketpair()
    kernel.send(b"1")
    watch = waiting.Watch()
    with device, kernel:
        await watch.wait_readable(device.fileno())
        device.recv(1)
        with trio.move_on_after(0.05) as waited:
            await watch.wait_readable(device.fileno())
    assert waited.cancelled_caught


def test_one_core_keeps_pyfuse3s_own_way(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0})
    assert not waiting.wait_eagerly()
    assert pyfuse3.trio is trio


async def test_a_crowded_machine_is_not_polled_on(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set())
    device, kernel = socket.socketpair()
    kernel.send(b"1")
    watch = waiting.Watch()
    with device, kernel:
        for _ in range(10):
            await watch.wait_readable(device.fileno())
            await trio.sleep(2 * waiting.TURN_SECONDS)
        monkeypatch.setattr(waiting, "TURN_SECONDS", 1000)
        monkeypatch.setattr(waiting, "POLL_SECONDS", 1000)
        monkeypatch.setattr(trio.lowlevel, "current_statistics", None)  # Only polling asks.
        await watch.wait_readable(device.fileno())
        device.recv(1)
        with trio.move_on_after(0.01) as waited:
            await watch.wait_readable(device.fileno())
    assert waited.cancelled_caught
