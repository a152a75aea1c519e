"""A user's spaces, and their members."""

from typing import Annotated

from fastapi import Form, Response

from bvfs.model.text import quoted
from bvfs.protocol.space_names import prefix_of
from bvfs_server.api.context import root_of
from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.signing_in import Text
from bvfs_server.api.web.visits import TheVisit
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.people import directory
from bvfs_server.services.sharing import spaces

router = page_router()


@router.get("/spaces")
def own_spaces(visit: TheVisit) -> Response:
    found = spaces.every(visit.server.pool, visit.caller)
    return visit.page("spaces.html", spaces=found, prefix_of=prefix_of)


@router.post("/new-space", dependencies=PROVED)
def create(visit: TheVisit, name: Text = "") -> Response:
    made = spaces.create(visit.server.pool, visit.caller, name.strip())
    told = f"Made the space {quoted(made.name)}. Only you are in it."
    return visit.done(visit.address_of("members", space=made.name), told)


@router.get("/members")
def members(visit: TheVisit, space: str) -> Response:
    pool, caller = visit.server.pool, visit.caller
    found = spaces.members(pool, caller, space)
    own, people = directory.every(pool, caller)
    listed = next(each for each in spaces.every(pool, caller) if each.name == space)
    acts_as = None if listed.is_first else Role.OWNER if own.role is Role.OWNER else listed.role
    inside = {each.id for each in found}
    return visit.page(
        "members.html",
        space=listed,
        files=f"{root_of(visit.request)}{prefix_of(space)}/files/",
        members=found,
        roles=[role for role in Role if acts_as and acts_as.manages(role)],
        is_overriding=acts_as is Role.OWNER and listed.role is not Role.OWNER,
        others=[each.user.email for each in people if each.user.id not in inside],
    )


@router.post("/add-member", dependencies=PROVED)
def add(
    visit: TheVisit, role: Annotated[Role, Form()], space: Text = "", email: Text = ""
) -> Response:
    user = spaces.add(visit.server, visit.caller, space, email, role)
    told = f"{user.email} has the role {role} in {quoted(space)}."
    return visit.done(visit.address_of("members", space=space), told)


@router.post("/remove-member", dependencies=PROVED)
def remove(visit: TheVisit, space: Text = "", email: Text = "") -> Response:
    spaces.remove(visit.server, visit.caller, space, email)
    if email == visit.caller.email:  # The page that they were on may be in that space.
        return visit.done(f"{root_of(visit.request)}/spaces", f"You have left {quoted(space)}.")
    return visit.done(
        visit.address_of("members", space=space), f"Removed {email} from {quoted(space)}."
    )
