"""The page that shows what one's account has opened to others. A reset leads there."""

from fastapi import Response

from bvfs.protocol.space_names import prefix_of
from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import TheVisit
from bvfs_server.services.people import review

PATH = "/review"

router = page_router()


@router.get(PATH)
def review_account(visit: TheVisit) -> Response:
    found = review.of(visit.server.pool, visit.caller)
    return visit.page("review.html", prefix_of=prefix_of, **found._asdict())


@router.post("/revoke-links", dependencies=PROVED)
def revoke_links(visit: TheVisit) -> Response:
    review.revoke_links(visit.server, visit.caller)
    return visit.done(visit.address_of("review"), "None of your links works any more.")
