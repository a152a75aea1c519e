"""Talking to OpenSearch. Importing its client is slow, so only a server that has one does."""

import logging
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import NamedTuple
from urllib.parse import urlsplit

from opensearchpy import NotFoundError, OpenSearch, OpenSearchException, RequestError

from bvfs.search.words import Term
from bvfs_server.db import documents
from bvfs_server.db.documents import Json, Mirror
from bvfs_server.db.pool import CONNECTIONS
from bvfs_server.db.search_index import Within
from bvfs_server.errors import Misuse, Unavailable

log = logging.getLogger(__name__)
logging.getLogger("opensearch").setLevel(logging.ERROR)  # It logs each request.

QUERY_SECONDS = 2
_REST_SECONDS = 10
_WRITE_SECONDS = 60
_INDEX_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,99}")


class Match(NamedTuple):
    file: bytes
    content: bytes
    score: float


class Cluster:
    """Safe in any thread. While OpenSearch is away or refuses, its methods raise `Unavailable`."""

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            self._index = parts.path.strip("/") or "bvfs"
            is_web = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
            # A bare `#` or `?` in the password would make its start the port, which is logged.
            is_whole = not re.search("[#?]", url) and bool(parts.password or "@" not in url)
        except ValueError:  # Its text may quote the password.
            is_web = is_whole = False
        if not (is_web and is_whole and _INDEX_NAME.fullmatch(self._index)):
            next_step = (
                "Write it as https://USER:PASSWORD@HOST:PORT/INDEX, "
                "with a percent-encoded PASSWORD and a lower-case INDEX"
            )
            raise Misuse("BVFS_OPENSEARCH_URL cannot be read", next_step)
        self._client = OpenSearch(
            f"{parts.scheme}://{parts.netloc}",
            timeout=_WRITE_SECONDS,
            max_retries=0,
            pool_maxsize=CONNECTIONS,
        )
        self._rests_until = 0.0

    def close(self) -> None:
        self._client.close()

    def answers(self) -> bool:
        with suppress(Unavailable), self._asking(), suppress(NotFoundError):
            self._client.count(index=self._index, q="batch:0", request_timeout=QUERY_SECONDS)
        return time.monotonic() >= self._rests_until

    def search(
        self, mirror: Mirror, terms: list[Term], within: Within, limit: int
    ) -> list[Match] | None:
        """None if OpenSearch has less than `mirror` says: it was emptied, or restored."""
        query = documents.finding(mirror, terms, within)
        body = {"query": query, "docvalue_fields": ["key"], "size": limit + 1}
        with self._asking():
            hits = self._hits(mirror, body, QUERY_SECONDS)
        if not hits or hits[0]["_id"] != mirror.id_of(documents.MARKER):
            return None
        return [
            Match(
                bytes.fromhex(hit["_id"].removeprefix(mirror.generation)),
                bytes.fromhex(hit["fields"]["key"][0]),
                hit["_score"],
            )
            for hit in hits[1:]
        ]

    def holds(self, mirror: Mirror) -> bool:
        with _explaining():
            return bool(self._hits(mirror, {"query": documents.marker_of(mirror)}, _WRITE_SECONDS))

    def begin(self, mirror: Mirror) -> None:
        """Make the index if need be, and drop what the tenant had in it."""
        with _explaining():
            if not self._client.indices.exists_alias(name=self._index):
                try:
                    layout = {**documents.LAYOUT, "aliases": {self._index: {}}}
                    self._client.indices.create(index=f"{self._index}-1", body=layout)
                except RequestError as error:
                    if error.error != "resource_already_exists_exception":
                        raise
            self._client.indices.refresh(index=self._index)
            dropped = self._client.delete_by_query(
                index=self._index,
                body={"query": documents.older_than(mirror)},
                routing=mirror.tenant.hex,
            )
        if dropped["failures"] or dropped["timed_out"]:
            raise Unavailable("OpenSearch", "it did not drop a tenant's old documents")
        self.write(mirror, {})

    def write(self, mirror: Mirror, batch: Mapping[bytes, Json | None]) -> None:
        """None deletes. On return, searches see it all, and no earlier version can undo it."""
        self._bulk(mirror, batch, refresh=False)
        self._bulk(mirror, {documents.MARKER: {}}, refresh=True)

    def _bulk(self, mirror: Mirror, batch: Mapping[bytes, Json | None], *, refresh: bool) -> None:
        lines: list[Json] = []
        for key, document in batch.items():
            head = {"_id": mirror.id_of(key), "version": mirror.version, "version_type": "external"}
            if document is None:
                lines.append({"delete": head})
            else:
                lines += {"index": head}, document | documents.stamp_of(mirror)
        if not lines:
            return
        # Without `require_alias`, a write would make a deleted index anew, with no layout.
        flags = {"routing": mirror.tenant.hex, "require_alias": "true", "refresh": refresh}
        with _explaining():
            answer = self._client.bulk(index=self._index, body=lines, **flags)
        for item in answer["items"] if answer["errors"] else ():
            for outcome in item.values():
                if "error" in outcome:
                    raise Unavailable("OpenSearch", outcome["error"]["type"])

    def _hits(self, mirror: Mirror, body: Json, seconds: float) -> list[Json]:
        try:
            answer = self._client.search(
                index=self._index,
                body={**body, "track_total_hits": False},
                routing=mirror.tenant.hex,
                allow_partial_search_results=False,
                request_timeout=seconds,
            )
        except NotFoundError:
            return []
        return list(answer["hits"]["hits"])

    @contextmanager
    def _asking(self) -> Iterator[None]:
        """Whoever waits for an answer is spared the wait for a while after a failure."""
        if time.monotonic() < self._rests_until:
            raise Unavailable("OpenSearch", "it failed a moment ago")
        try:
            with _explaining():
                yield
        except Unavailable as error:
            self._rests_until = time.monotonic() + _REST_SECONDS
            log.warning("%s", error.cause)
            raise


@contextmanager
def _explaining() -> Iterator[None]:
    try:
        yield
    except OpenSearchException as error:
        reason = " ".join(str(part)[:200] for part in error.args[:2] if part != "N/A")
        raise Unavailable("OpenSearch", reason) from error
