from contextlib import suppress

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bvfs.content.coding import Coding
from bvfs.content.manifest import FORMAT, Manifests, Run, build, parse
from bvfs.model.errors import Damaged, NewerFormat

seeded = settings(derandomize=True, deadline=None, database=None)
digest = Coding().digest
names = st.none() | st.integers(0, 40).map(lambda number: digest(bytes([number])))
runs = st.builds(Run, names, st.integers(0, 5), st.integers(1, 5))


def long_runs(count):
    return [Run(digest(b"%d" % number), 0, 10) for number in range(count)]


def each_byte(runs):
    return [(run.chunk, run.chunk and run.offset + at) for run in runs for at in range(run.length)]


@seeded
@given(st.lists(runs, min_size=30, max_size=200) | st.lists(runs), st.data())
def test_any_range_reads_as_it_was_built(runs, data):
    root, pages = build(runs, digest)
    whole = each_byte(runs)
    start = data.draw(st.integers(0, len(whole)))
    end = data.draw(st.integers(start, len(whole)))
    found = Manifests(pages.__getitem__, digest).runs(parse(root), start, end)
    assert each_byte(found) == whole[start:end]


def test_the_bytes_of_a_manifest_stay_as_they_are():
    root, _ = build([Run(b"c", 1, 2), Run(None, 0, 3)], digest)
    assert root == b"\x93\x01\x00\x92\x93\xc4\x01c\x01\x02\x93\xc0\x00\x03"


def test_runs_that_continue_each_other_are_joined():
    root, _ = build([Run(b"c", 0, 2), Run(b"c", 2, 2), Run(None, 0, 1), Run(None, 0, 1)], digest)
    assert parse(root).runs == [Run(b"c", 0, 4), Run(None, 0, 2)]


def test_an_insertion_in_a_long_file_shares_nearly_all_pages():
    runs = long_runs(20_000)
    _, before = build(runs, digest)
    _, after = build([*runs[:7], Run(digest(b"new"), 0, 1), *runs[7:]], digest)
    assert len(before) > 400
    assert len(after.keys() - before.keys()) < 8


def test_a_short_read_loads_only_the_pages_on_its_way():
    root, pages = build(long_runs(20_000), digest)
    loaded = []
    manifests = Manifests(lambda name: loaded.append(name) or pages[name], digest)
    assert len(list(manifests.runs(parse(root), 100_000, 100_001))) == 1
    assert len(loaded) == parse(root).level


def test_a_page_that_does_not_match_its_name_is_damage():
    root, _ = build(long_runs(100), digest)
    with pytest.raises(Damaged, match="hash"):
        list(Manifests(lambda _: root, digest).runs(parse(root), 0, 1))


def test_reading_past_the_end_is_damage():
    with pytest.raises(Damaged, match="shorter"):
        list(Manifests(None, digest).runs(parse(build(long_runs(1), digest)[0]), 0, 11))


def test_a_newer_format_is_refused_by_name():
    with pytest.raises(NewerFormat, match=f"format {FORMAT + 1}"):
        parse(msgpack.packb((FORMAT + 1, "anything")))


values = st.recursive(
    st.none() | st.integers(-2, 3) | st.binary(max_size=2) | st.text(max_size=3) | st.floats(),
    lambda inner: st.lists(inner, max_size=4),
)


@seeded
@given(st.binary() | st.tuples(st.just(FORMAT), values, values).map(msgpack.packb))
def test_anything_parses_to_sound_runs_or_is_refused(data):
    with suppress(Damaged, NewerFormat):
        assert all(run.length > 0 and run.offset >= 0 for run in parse(data).runs)
