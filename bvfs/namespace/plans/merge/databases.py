"""Finding the databases of a merge, each with its companions in all three trees."""

from collections.abc import Iterator
from typing import NamedTuple

from bvfs.namespace import groups
from bvfs.namespace.plans.merge.matching import Trio
from bvfs.namespace.plans.merge.trees import MergeItem, MergeTree

_SIDES = ("base", "ours", "theirs")


class DatabaseFiles(NamedTuple):
    trio: Trio
    companions: dict[bytes, Trio]  # By the ending of their names.

    @property
    def logs(self) -> list[Trio]:
        return [trio for ending, trio in self.companions.items() if ending in groups.LOGS]


def regroup(
    trios: dict[MergeItem, Trio],
    trees: tuple[MergeTree, MergeTree, MergeTree],
    stream: groups.Stream,
) -> Iterator[DatabaseFiles]:
    """Give companions trios of their own. They are matched by their database, not by their nodes.

    A group that neither side has touched is passed over, so that its header is not read.
    """
    found: dict[Trio, dict[bytes, Trio]] = {}
    for side, tree in zip(_SIDES, trees, strict=True):
        for (folder, name), item in tree.at.items():
            stem = groups.database_name(name) if item.node.is_file else None
            if stem and (database := tree.at.get((folder, stem))):
                companions = found.setdefault(trios[database], {})
                setattr(companions.setdefault(name[len(stem) :], Trio()), side, item)
    for trio, companions in found.items():
        if all(map(_is_untouched, (trio, *companions.values()))):
            continue
        if any(groups.is_database(item.state.content, stream) for _, item in _items(trio)):
            for companion in companions.values():
                for side, item in _items(companion):
                    setattr(trios[item], side, None)
                    trios[item] = companion
            yield DatabaseFiles(trio, companions)


def _items(trio: Trio) -> list[tuple[str, MergeItem]]:
    return [(side, item) for side in _SIDES if (item := getattr(trio, side))]


def _is_untouched(trio: Trio) -> bool:
    sides = [(item.path, item.state.content) for _, item in _items(trio)]
    return len(sides) == len(_SIDES) and len(set(sides)) == 1
