"""Sending several statements in one round trip, with libpq's pipeline mode.

psycopg's own pipeline writes to the socket for each statement and needs a cursor for each result,
which makes a statement in it cost as much as one sent alone.
"""

from collections import OrderedDict
from collections.abc import Sequence
from itertools import count, islice
from typing import Any

import psycopg
from psycopg import abc
from psycopg.adapt import PyFormat, Transformer
from psycopg.errors import error_from_result
from psycopg.pq import ConnStatus, ExecStatus
from psycopg.pq.abc import PGresult
from psycopg.waiting import Wait

from bvfs.catalog.rows import Row

_PREPARED = 300  # For each connection.
_Key = tuple[str, tuple[int, ...]]  # A statement's text, and the types of its values.


class Statement:
    """It has its `rows` once it has been sent."""

    __slots__ = "formats", "key", "rows", "values"
    rows: list[Row]

    def __init__(self, types: abc.Transformer, sql: str, bindings: Sequence[Any]) -> None:
        self.values = types.dump_sequence(bindings, [PyFormat.AUTO] * len(bindings))
        self.key, self.formats = (sql, types.types or ()), types.formats


class Pipeline:
    """One for each connection, once its adapters are registered."""

    def __init__(self, connection: psycopg.Connection[Row], *, prepares: bool) -> None:
        self._connection, self._link, self._prepares = connection, connection.pgconn, prepares
        self._types, self._encoding = Transformer(connection), connection.info.encoding
        self._names: OrderedDict[_Key, bytes] = OrderedDict()  # The last used comes last.
        self._numbers = count()

    def statement(self, sql: str, bindings: Sequence[Any]) -> Statement:
        return Statement(self._types, sql, bindings)

    def send(self, statements: list[Statement]) -> None:
        """They run in order. The first that fails raises, and those after it do not run."""
        try:
            steps = self._queue(statements)
            results = self._connection.wait(self._results())
        except BaseException:  # Nobody can tell what is still on its way.
            self._link.finish()
            raise
        for step, result in zip(steps, results, strict=False):
            if (status := result.status) == ExecStatus.FATAL_ERROR:
                raise error_from_result(result, self._encoding)
            if not isinstance(step, Statement):
                self._note(*step)
            elif status == ExecStatus.TUPLES_OK and (rows := result.ntuples):
                self._types.set_pgresult(result)
                step.rows = self._types.load_rows(0, rows, tuple)
                self._types.set_pgresult(None)
            else:
                step.rows = []
        if len(results) > len(steps):  # Postgres has more to say only as it ends the connection.
            raise error_from_result(results[-1], self._encoding)

    def _note(self, key: _Key, name: bytes | None) -> None:
        """Only what Postgres has confirmed counts as prepared, or as forgotten."""
        if name:
            self._names[key] = name
        else:
            del self._names[key]

    def _queue(self, statements: list[Statement]) -> list[Statement | tuple[_Key, bytes | None]]:
        """Returns what each of the coming results is for."""
        link, names, new = self._link, self._names, dict[_Key, bytes]()
        steps: list[Statement | tuple[_Key, bytes | None]] = []
        link.enter_pipeline_mode()
        for each in statements:
            sql, types = key = each.key
            if name := names.get(key):
                names.move_to_end(key)
            elif self._prepares and not (name := new.get(key)):
                name = new[key] = b"s%d" % next(self._numbers)
                link.send_prepare(name, sql.encode(self._encoding), types)
                steps.append((key, name))
            if name:
                link.send_query_prepared(name, each.values, each.formats)
            else:
                link.send_query_params(sql.encode(self._encoding), each.values, types, each.formats)
            steps.append(each)
        for key in islice(names, max(len(names) - _PREPARED, 0)):
            link.send_query_params(b"DEALLOCATE " + names[key], None)
            steps.append((key, None))
        link.pipeline_sync()
        return steps

    def _results(self) -> abc.PQGen[list[PGresult]]:
        link, results = self._link, list[PGresult]()
        while link.flush():  # Postgres stops reading while its answers wait to be taken.
            yield Wait.RW
            link.consume_input()
        while True:
            while link.is_busy():
                yield Wait.R
                link.consume_input()
            if (result := link.get_result()) is None:  # It ends each statement's results.
                if link.status == ConnStatus.BAD:
                    raise psycopg.OperationalError(link.get_error_message())
            elif result.status == ExecStatus.PIPELINE_SYNC:
                link.exit_pipeline_mode()
                return results
            else:
                results.append(result)
