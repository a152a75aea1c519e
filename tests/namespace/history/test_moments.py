import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.operations import TakeSnapshot
from bvfs.model.units import HOUR, format_time
from bvfs.namespace.history.moments import resolve


def test_each_kind_of_when_finds_the_latest_change_that_it_includes(tree):
    first = tree.write(b"/f", b"1")
    named = tree.apply([TakeSnapshot(tree.now(), "named")])
    tree.time += HOUR
    last = tree.write(b"/f", b"2")
    stamp = format_time(tree.rows.change(first).time)
    expected = {f"@{first}": first, stamp: first, "named": named, "30m": named, "now": last}
    assert {when: resolve(tree.rows, when, tree.time).seq for when in expected} == expected


@pytest.mark.parametrize(
    ("when", "cause"),
    [
        ("nonsense", "neither a snapshot's name nor a time"),
        ("\udcff", "neither"),
        ("@0", "no change @0"),
        ("@99", "has @1 to @1"),
        ("2001-01-01", "before the vault began"),
        ("2100-01-01", "in the future"),
        ("03/04/2024", "ambiguous"),
    ],
)
def test_a_moment_that_the_vault_lacks_names_the_cause(tree, when, cause):
    with pytest.raises(BvfsError, match=cause):
        resolve(tree.rows, when, tree.time)
