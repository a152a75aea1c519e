"""What an object keeps in memory, counted in items and not in bytes."""

from collections import Counter, deque

_CONTAINERS = dict, list, tuple, set, frozenset, deque


def held_by(*tops):
    """How many items the containers below hold, by the attribute that leads to each."""
    counts, seen, waiting = Counter(), {}, deque(("", top) for top in tops)
    while waiting:
        name, thing = waiting.popleft()
        if id(thing) in seen:
            continue
        seen[id(thing)] = thing
        if isinstance(thing, _CONTAINERS):
            counts[name] += len(thing)
            items = thing.values() if isinstance(thing, dict) else thing
            waiting += [(name, item) for item in items]
        if type(thing).__module__.startswith(("bvfs.", "cachetools")):
            attributes = getattr(thing, "__dict__", {}).items()
            waiting += [(f"{type(thing).__name__}.{key}", value) for key, value in attributes]
    return counts


async def growth_under_churn(driver, settle):
    """Whatever grows with the work done, on a tree whose size stays the same."""

    async def churn(numbers):
        for number in numbers:
            folder = b"/%d" % number
            await driver.mkdir(folder)
            await driver.write(folder + b"/new", b"%d" % number)
            await driver.append(folder + b"/new", b"more")
            await driver.move(folder + b"/new", b"/kept")
            assert await driver.read(b"/kept") == b"%dmore" % number
            assert driver.node(folder + b"/absent") is None
            await driver.remove(folder)
        await settle()
        await driver.settle()
        driver.parts.reader.cache.clear()  # It is bounded in bytes.
        driver.rows.trim()
        return held_by(driver.vault)

    before = await churn(range(5))
    grown = await churn(range(5, 105)) - before
    return {name: count for name, count in grown.items() if count >= 50}
