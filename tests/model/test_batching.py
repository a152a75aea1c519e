"""Batches by count and by size."""

import pytest

from bvfs.model.batching import batches


@pytest.mark.parametrize(
    "expected", [[], [[1]], [[1, 1, 1], [1]], [[4, 6], [20], [0, 9, 9], [2]], [[0, 0, 0]] * 2]
)
def test_a_batch_ends_at_its_count_or_its_size(expected):
    items = [size for batch in expected for size in batch]
    assert list(batches(items, int, 3, 10)) == expected
