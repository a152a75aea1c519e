"""NATS JetStream: a stream of `node.changed` events, and one of those that a consumer gave up on.

Delivery is at least once, and two relays may publish out of order. A seq tells events apart.

On Python 3.11, nats-py drops a cancellation that comes together with an answer. So whatever calls
it must be cancelled until it ends, as in anyio's task groups.
"""

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress

import anyio
import nats
from nats.aio.msg import Msg
from nats.js import JetStreamContext
from nats.js.api import ConsumerConfig, DeliverPolicy, PubAck, RetentionPolicy
from nats.js.errors import BadRequestError, NotFoundError

from bvfs_server.errors import Unavailable
from bvfs_server.services.events.consumers import ATTEMPTS, DeadLetter, failed
from bvfs_server.services.events.outbox import SYNCED_SECONDS, NodeChanged, Receipt

EVENTS, DEAD_LETTERS = "BVFS_EVENTS", "BVFS_DEAD_LETTERS"
CHANGED = "node.changed"
_RETRY, _DEAD = "node.retry", "node.dead"  # Each is followed by a consumer's name.
_KEPT_SECONDS = 7 * 24 * 3600
_IN_FLIGHT = 256
_ACK_SECONDS = 5
_ID = "Nats-Msg-Id"


class Bus:
    def __init__(self, jetstream: JetStreamContext) -> None:
        self.jetstream = jetstream

    async def publish(self, events: list[NodeChanged]) -> list[Receipt]:
        """Returns once the stream has them all, if unsynced. It drops a repeat that comes soon."""
        places: list[int] = []
        for start in range(0, len(events), _IN_FLIGHT):
            async with asyncio.timeout(_ACK_SECONDS):
                acks = [await self._send(event) for event in events[start : start + _IN_FLIGHT]]
                places += (ack.seq for ack in await asyncio.gather(*acks))
        return list(map(Receipt, places, map(_id_of, events)))

    async def _send(self, event: NodeChanged) -> asyncio.Future[PubAck]:
        headers = {_ID: _id_of(event)}
        body = json.dumps(event._asdict()).encode()
        return await self.jetstream.publish_async(CHANGED, body, headers=headers)

    async def oldest_place(self) -> int:
        """What came before it may have left by limits that the operator gave the stream."""
        info = await self.jetstream.stream_info(EVENTS)
        is_limited = (
            info.config.retention != RetentionPolicy.LIMITS
            or max(info.config.max_msgs or 0, info.config.max_bytes or 0) > 0
            or (info.config.max_msgs_per_subject or 0) > 0
            or 0 < (info.config.max_age or 0) < 2 * SYNCED_SECONDS
        )
        return info.state.first_seq if is_limited else 0  # A loss can move the start, too.

    async def lost(self, receipts: list[Receipt]) -> set[Receipt]:
        """Those whose message the stream should have, and lacks."""
        absent: set[Receipt] = set()
        for start in range(0, len(receipts), _IN_FLIGHT):
            some = receipts[start : start + _IN_FLIGHT]
            found = await asyncio.gather(*(self._id_at(each.place) for each in some))
            absent |= {
                each for each, has in zip(some, found, strict=True) if has != each.message_id
            }
        oldest = await self.oldest_place()
        return {each for each in absent if each.place >= oldest}

    async def _id_at(self, place: int) -> str | None:
        try:
            return ((await self.jetstream.get_msg(EVENTS, place)).headers or {}).get(_ID)
        except NotFoundError:
            return None

    async def rewind(self, names: Iterable[str], place: int) -> None:
        """A consumer's position may outlive the messages, and it would skip their successors."""
        for durable in (durable for name in names for durable in _subjects_of(name)):
            with suppress(NotFoundError):  # Then its worker makes it, from the stream's start.
                info = await self.jetstream.consumer_info(EVENTS, durable)
                if info.delivered and info.ack_floor and info.delivered.stream_seq >= place:
                    config = info.config.evolve(
                        deliver_policy=DeliverPolicy.BY_START_SEQUENCE,
                        opt_start_seq=min(place, info.ack_floor.stream_seq + 1),
                    )
                    await self.jetstream.delete_consumer(EVENTS, durable)
                    await self.jetstream.add_consumer(EVENTS, config)

    async def consume(
        self,
        name: str,
        handle: Callable[[NodeChanged], object],
        pause: float = 1,
        is_done: Callable[[NodeChanged], bool] = lambda _: False,
    ) -> None:
        """Give each event to `handle`, in a thread, until cancelled. Processes share a name.

        An event that fails comes again after a pause, which doubles, and holds up no other.
        """

        async def follow(durable: str, subject: str) -> None:
            config = ConsumerConfig(max_ack_pending=-1)
            events = await self.jetstream.pull_subscribe(subject, durable, EVENTS, config)
            while True:
                try:
                    messages = await events.fetch(32)
                except TimeoutError:
                    # A durable that is gone is silent too. This raises.
                    await events.consumer_info()
                    continue
                for message in messages:
                    try:
                        if not is_done(event := _event_in(message)):
                            await asyncio.to_thread(handle, event)
                    except Exception as error:
                        await self._fail(name, message, error, pause)
                    else:
                        await message.ack()

        async with anyio.create_task_group() as tasks:
            for durable, subject in _subjects_of(name).items():
                tasks.start_soon(follow, durable, subject)

    async def _fail(self, name: str, message: Msg, error: Exception, pause: float) -> None:
        attempt = message.metadata.num_delivered
        pauses, why = failed(name, attempt, error)
        if attempt < ATTEMPTS:
            return await message.nak(pause * pauses)
        await self.jetstream.publish(f"{_DEAD}.{name}", message.data, headers={"Error": why})
        await message.ack()

    async def dead_letters(self, *, retry: bool) -> list[DeadLetter]:
        """With `retry`, each goes back to the consumer that failed on it, and to no other."""
        state, letters = (await self.jetstream.stream_info(DEAD_LETTERS)).state, []
        for place in range(max(state.first_seq, 1), state.last_seq + 1):
            with suppress(NotFoundError):
                kept = await self.jetstream.get_msg(DEAD_LETTERS, place)
                name, body = (kept.subject or "").removeprefix(f"{_DEAD}."), kept.data or b""
                event, why = json.loads(body), (kept.headers or {}).get("Error")
                letters.append(DeadLetter(name, event["tenant"], event["seq"], why))
                if retry:
                    await self.jetstream.publish(f"{_RETRY}.{name}", body)
                    await self.jetstream.delete_msg(DEAD_LETTERS, place)
        return letters


def _id_of(event: NodeChanged) -> str:
    """With the time, since after a recovery the same seq names another change."""
    return f"{event.tenant}.{event.seq}.{event.time}.{event.replay}"


def _subjects_of(name: str) -> dict[str, str]:
    """A consumer's durables, and what each follows."""
    return {name: CHANGED, f"{name}-retry": f"{_RETRY}.{name}"}


def _event_in(message: Msg) -> NodeChanged:
    """A newer release's relay may have added fields."""
    fields = json.loads(message.data)
    return NodeChanged._make(fields[name] for name in NodeChanged._fields)


@asynccontextmanager
async def connected(url: str) -> AsyncIterator[Bus]:
    """It does not reconnect: a failure, here or inside, raises `Unavailable`."""

    async def ignore(_: Exception) -> None:
        """The next request fails too, and is reported."""

    try:
        async with await nats.connect(
            url, allow_reconnect=False, max_reconnect_attempts=1, error_cb=ignore
        ) as client:
            jetstream = client.jetstream()
            await _provide(jetstream, EVENTS, [CHANGED, f"{_RETRY}.*"], _KEPT_SECONDS)
            await _provide(jetstream, DEAD_LETTERS, [f"{_DEAD}.*"], 0)
            yield Bus(jetstream)
    except* (nats.errors.Error, OSError) as errors:
        raise Unavailable("NATS", type(errors.exceptions[0]).__name__) from None


async def _provide(jetstream: JetStreamContext, name: str, subjects: list[str], age: int) -> None:
    """A stream that exists stays as the operator has set it."""
    if not await _exists(jetstream, name):
        try:
            await jetstream.add_stream(name=name, subjects=subjects, max_age=age)
        except BadRequestError:  # Of two that add it at once, one may be told that it overlaps.
            if not await _exists(jetstream, name):
                raise


async def _exists(jetstream: JetStreamContext, name: str) -> bool:
    try:
        await jetstream.stream_info(name)
    except NotFoundError:
        return False
    return True
