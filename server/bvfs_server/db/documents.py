"""The search index as OpenSearch holds it: one index for all, with each tenant in one shard.

A content is a document, and each file that has it is a child of that, so a move sends no text.
A tenant's *marker* is the document that is written last in each batch.
"""

from typing import Any, NamedTuple
from uuid import UUID

from bvfs.model import limits
from bvfs.model.ids import NodeId
from bvfs.search.words import Term
from bvfs_server.db.fulltext import NAME_SCORE, spellings_of, words_of
from bvfs_server.db.search_index import Within, id_of, name_of

Json = dict[str, Any]

MARKER = b""
_MOST_TERMS = 65_536  # OpenSearch's limit on a list in a query.
_MOST_HITS = 9_999  # And on an answer, less the marker.
_MOST_TEXT_BYTES = 2 * limits.INDEXED_TEXT_BYTES  # Folding makes a few characters far longer.
_MARKER_SCORE = 1e6
_PREFIX_SCORE = 0.5

# BM25 without what it takes from other documents, which a guest or another tenant must not learn.
# It is below 1.
_OWN_SCORE = "return query.boost * doc.freq / (doc.freq + 0.3 + 0.9 * doc.length / 500.0);"
_FILTER = {"type": "keyword", "doc_values": False}
_WORDS = {"type": "text", "analyzer": "whitespace", "similarity": "own"}
LAYOUT: Json = {
    "settings": {
        "number_of_shards": 4,
        "auto_expand_replicas": "0-1",
        "gc_deletes": "1h",  # So long, a write that comes late cannot bring back what was deleted.
        "similarity": {"own": {"type": "scripted", "script": {"source": _OWN_SCORE}}},
    },
    "mappings": {
        "dynamic": "strict",
        "_source": {"enabled": False},
        "_routing": {"required": True},
        "properties": {
            **dict.fromkeys(("tenant", "generation", "tops", "node"), _FILTER),
            **dict.fromkeys(("text", "name"), _WORDS),
            "kind": {"type": "join", "relations": {"content": "file"}},
            "key": {"type": "keyword", "index": False},
            "batch": {"type": "long"},
        },
    },
}


class Mirror(NamedTuple):
    """One tenant's copy, as of a batch."""

    tenant: UUID
    generation: str
    version: int

    def id_of(self, key: bytes) -> str:
        return self.generation + key.hex()


def of_content(text: str) -> Json:
    words = " ".join(words_of(text)).encode()[:_MOST_TEXT_BYTES]
    return {"kind": "content", "text": words.decode(errors="ignore")}


def of_file(mirror: Mirror, path: bytes, node: NodeId, content: bytes) -> Json:
    names = path.split(b"/")
    return {
        "kind": {"name": "file", "parent": mirror.id_of(content)},
        "key": content.hex(),
        "name": " ".join(words_of(name_of(path))),
        "node": node.hex(),
        "tops": [id_of(b"/".join(names[: depth + 1])).hex() for depth in range(len(names))],
    }


def can_find(terms: list[Term], within: Within, limit: int) -> bool:
    """At the end of a phrase, OpenSearch would try only some of the words that a prefix starts."""
    if max(len(within.tops), len(within.nodes or ())) > _MOST_TERMS or limit > _MOST_HITS:
        return False
    return not any(term.is_prefix and len(term.words) > 1 for term in terms)


def stamp_of(mirror: Mirror) -> Json:
    return {"tenant": mirror.tenant.hex, "generation": mirror.generation, "batch": mirror.version}


def older_than(mirror: Mirror) -> Json:
    earlier = {"range": {"batch": {"lt": mirror.version}}}
    return {"bool": {"filter": [{"term": {"tenant": mirror.tenant.hex}}, earlier]}}


def finding(mirror: Mirror, terms: list[Term], within: Within) -> Json:
    """The marker, if it has come as far as `mirror`, and then the files that have every term."""
    filters: list[Json] = [
        {"term": {"tenant": mirror.tenant.hex}},
        {"term": {"generation": mirror.generation}},
        {"terms": {"tops": [id_of(top).hex() for top in within.tops]}},
    ]
    if within.nodes is not None:
        filters.append({"terms": {"node": [node.hex() for node in within.nodes]}})
    files = {"bool": {"filter": filters, "must": [_having(term) for term in terms]}}
    marker = {"constant_score": {"filter": marker_of(mirror), "boost": _MARKER_SCORE}}
    return {"bool": {"should": [marker, files]}}


def marker_of(mirror: Mirror) -> Json:
    reached = {"range": {"batch": {"gte": mirror.version}}}
    return {"bool": {"filter": [{"ids": {"values": [mirror.id_of(MARKER)]}}, reached]}}


def _having(term: Term) -> Json:
    def spelled(field: str, words: str) -> Json:
        if term.is_prefix:
            return {"prefix": {field: {"value": words, "boost": _PREFIX_SCORE}}}
        return {"match_phrase": {field: words}}

    def in_field(field: str) -> Json:
        return {"dis_max": {"queries": [spelled(field, " ".join(s)) for s in spellings_of(term)]}}

    in_name = {"constant_score": {"filter": in_field("name"), "boost": NAME_SCORE}}
    in_text = {"has_parent": {"parent_type": "content", "query": in_field("text"), "score": True}}
    return {"bool": {"should": [in_name, in_text]}}
