"""The items that an address selects, and the way back to the page on which they were chosen."""

from dataclasses import dataclass
from typing import Annotated
from urllib.parse import urlencode

from fastapi import Depends, Query, Response

from bvfs.namespace.paths import quoted_name
from bvfs_server.api.paging import ThePaging
from bvfs_server.api.web.visits import PageVisit, TheRef, TheVisit
from bvfs_server.services.files import selections
from bvfs_server.services.files.listings import Paging
from bvfs_server.services.files.selections import Selected, Selection
from bvfs_server.services.sharing.access import Ref, Right

FolderId = Annotated[str | None, Query(pattern="^[0-9a-f]{32}$")]


def by_id(folder: str | None, otherwise: Ref) -> Ref:
    """A page names its folder by id, since the folder may be renamed while the page is open."""
    return Ref(bytes.fromhex(folder)) if folder else otherwise


def kept_of(paging: Paging) -> dict[str, object]:
    """What an address needs, to lead to this order and page."""
    usual = Paging()._asdict()
    return {name: value for name, value in paging._asdict().items() if value != usual[name]}


@dataclass(frozen=True)
class Chosen:
    visit: PageVisit
    selection: Selection
    paging: Paging

    def resolve(self, right: Right) -> Selected:
        return selections.resolve(self.visit.server, self.visit.caller, right, self.selection)

    def address(self, page: str, **more: object) -> str:
        """Of another step with the same items."""
        query = urlencode({"item": self.selection.picks, **kept_of(self.paging), **more}, True)
        return f"{self.visit.address(page, self.selection.ref.path)}?{query}".removesuffix("?")

    def folder(self, selected: Selected) -> str:
        return self.visit.address("files", selected.folder, **kept_of(self.paging))

    def is_from_own_page(self, selected: Selected) -> bool:
        return selected.items[0].path == b"/" + self.selection.ref.path

    def origin(self, selected: Selected) -> str:
        """The page on which they were chosen."""
        is_own = self.is_from_own_page(selected)
        return self.visit.address("files", selected.only.path) if is_own else self.folder(selected)

    def page(self, template: str, selected: Selected, /, **values: object) -> Response:
        frame = {"step": self.address, "origin": self.origin(selected), "what": spoken(selected)}
        return self.visit.page(template, selected=selected, **frame, **values)


def spoken(selected: Selected) -> str:
    items = selected.items
    return f"{len(items):,} items" if items[1:] else quoted_name(items[0].path)


async def _chosen(
    visit: TheVisit,
    ref: TheRef,
    paging: ThePaging,
    item: Annotated[list[str] | None, Query()] = None,
) -> Chosen:
    return Chosen(visit, Selection(ref, item or ()), paging)


TheChosen = Annotated[Chosen, Depends(_chosen)]
