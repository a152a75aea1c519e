"""Statements that travel together."""

import psycopg
import pytest

from bvfs_server.db import pipelines
from bvfs_server.db.connections import DbSession, configure, connect
from bvfs_server.db.writing import head_of
from bvfs_server.errors import Invalid


@pytest.fixture
def session(postgres):
    """Each round trip is a transaction."""
    with connect(postgres.url) as connection:
        configure(connection)
        yield DbSession(connection)


def test_a_deferred_statement_that_fails_takes_its_transaction_along(tenant):
    with pytest.raises(Invalid), tenant.session() as session:
        session.defer("UPDATE head SET seq = 99")
        session.defer("SELECT 1 / ?", 0)
    with tenant.session() as session:
        assert head_of(session).seq == 1


def test_a_write_drops_what_was_read_ahead(tenant):
    with tenant.session() as session:
        for write, epoch in (session.defer, 5), (session.query, 1):
            session.expect(head_of)
            write("UPDATE head SET epoch = ?", epoch)
            assert head_of(session).epoch == epoch


def test_what_a_failure_kept_from_being_prepared_is_prepared_later(session):
    session.defer("SELECT 1 / ?", 0)
    with pytest.raises(psycopg.DataError):
        session.query("SELECT 2 + ?", 1)
    assert session.query("SELECT 2 + ?", 1) + session.query("SELECT 1 / ?", 1) == [(3,), (1,)]


def test_a_connection_keeps_only_so_many_statements(session, monkeypatch):
    monkeypatch.setattr(pipelines, "_PREPARED", 5)
    for number in [*range(20)] * 2:
        assert session.query(f"SELECT {number}") == [(number,)]
    assert session.query("SELECT count(*) FROM pg_prepared_statements") <= [(7,)]


def test_more_than_the_sockets_hold_goes_both_ways_at_once(session):
    session.executemany("SELECT ?::bytea", [(bytes(1 << 20),)] * 20)
    assert session.query("SELECT 1") == [(1,)]
