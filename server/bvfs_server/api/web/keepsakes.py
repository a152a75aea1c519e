"""What the server keeps for one browser for a short while. Only that browser's cookie opens it."""

import json
from contextlib import suppress
from typing import Any

from cryptography.fernet import InvalidToken
from fastapi import Request

from bvfs_server.api.web.proofs import COOKIE
from bvfs_server.errors import Unavailable
from bvfs_server.services.server import Server


class Keepsake:
    """It may hold a new link or token, so Redis gets it encrypted. It may be lost at any time."""

    def __init__(self, request: Request, name: str) -> None:
        self._server: Server = request.app.state.server
        whose = repr((request.cookies.get(COOKIE), name)).encode()
        self.key = "keepsake:" + self._server.sign(b"keepsake\n" + whose).hex()
        self._cipher = self._server.cipher(b"keepsake's key\n" + whose)

    def put(self, value: object, seconds: int) -> None:
        sealed = self._cipher.encrypt(json.dumps(value).encode())
        with suppress(Unavailable):  # The change is made, and must not seem to have failed.
            self._server.ephemera.put(self.key, sealed, seconds)

    def get(self) -> Any:
        with suppress(Unavailable, InvalidToken):
            return json.loads(self._cipher.decrypt(self._server.ephemera.get(self.key) or b""))
        return None
