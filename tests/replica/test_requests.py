"""How often a replica calls its server."""

import trio

from bvfs.replica.rounds import Rounds
from tests.replicas import converge

RUN, LISTEN = Rounds.run, Rounds.listen


def calls_of(device):
    """From now on."""
    calls, handle = [], device.network.handle_request

    def noting(request):
        calls.append(request.url.path.rpartition("/")[2])
        return handle(request)

    device.network.handle_request = noting
    return calls


async def until(condition):
    with trio.fail_after(60):
        while not condition():
            await trio.sleep(0.01)


async def test_a_small_save_is_one_request(pair):
    one, two = pair
    await two.write(b"/theirs", b"two")
    await converge(two, one)
    await two.mkdir(b"/news")
    await two.sync()
    calls = calls_of(one)
    await one.write(b"/mine", b"one")
    await one.remote.rounds.catch_up()
    assert calls == ["push"]
    assert one.node(b"/news") and one.vault.status()["pending_changes"] == 0


async def test_an_idle_device_asks_once_for_each_change(pair):
    one, two = pair
    await converge(one, two)
    calls = calls_of(two)
    async with trio.open_nursery() as nursery:
        for loop in RUN, LISTEN:
            nursery.start_soon(loop, two.remote.rounds)
        for number in range(1, 4):
            await until(lambda number=number: len(calls) >= number)
            await one.mkdir(path := b"/%d" % number)
            await one.sync()
            await until(lambda path=path: two.node(path))
        await until(lambda: len(calls) >= 4)
        assert calls == ["pull"] * 4
        nursery.cancel_scope.cancel()
    await one.mkdir(b"/ends the wait")
    await one.sync()


async def test_a_long_polls_page_serves_no_command_and_no_round_after_a_push(pair):
    one, two = pair
    await converge(one, two)
    rounds, peer = two.remote.rounds, two.remote.peer
    for name, is_command in (b"/a", True), (b"/b", False):
        await one.mkdir(name)
        await one.sync()
        rounds._heard = await peer.listen(rounds._puller.request(peer.state.cursor, 1))
        await one.mkdir(name + b"/later")
        await one.sync()
        if is_command:
            await rounds.catch_up()
        else:
            await two.mkdir(b"/own")
            await rounds._round(rounds._push_behind)
        assert two.node(name + b"/later")
