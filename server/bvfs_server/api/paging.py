"""The order and the page of a listing, as an address asks for them."""

from typing import Annotated

from fastapi import Depends

from bvfs_server.services.files.listings import Paging, Sort


async def _paging(sort: Sort = "name", page: int = 1) -> Paging:
    return Paging(sort, page)


ThePaging = Annotated[Paging, Depends(_paging)]
