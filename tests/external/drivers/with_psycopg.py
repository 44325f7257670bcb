"""Transactions, parameters, batches and streaming with psycopg. Takes the server's URL."""

import contextlib
import sys
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any
from uuid import UUID

import psycopg
from psycopg.types.json import Jsonb

Connection = psycopg.Connection[tuple[Any, ...]]
INSERT = "INSERT INTO items VALUES (%s, %s)"


def count(connection: Connection) -> Any:
    return connection.execute("SELECT count(*) FROM items").fetchall()[0][0]


def transactions(connection: Connection) -> None:
    with connection.transaction():
        connection.execute(INSERT, (1, "kept"))
        with contextlib.suppress(psycopg.errors.UniqueViolation), connection.transaction():
            connection.execute(INSERT, (2, "lost"))
            connection.execute(INSERT, (1, "lost"))
    with connection.transaction(force_rollback=True):
        connection.execute("DELETE FROM items")
    assert count(connection) == 1


def parameters(connection: Connection) -> None:
    moment = datetime(2024, 2, 29, 12, 0, 0, 5, UTC)
    values = (2**40, "ünï'", Decimal("1.50"), moment, b"\0\xff", UUID(int=7), [1, None], None)
    for placeholder in ("%t", "%b"):
        sql = "SELECT " + ", ".join([placeholder] * 7) + f", {placeholder}::int, {placeholder}"
        cursor = connection.execute(sql, (*values, Jsonb({"a": [1]})), binary=placeholder == "%b", prepare=True)
        assert cursor.fetchall() == [(*values, {"a": [1]})]


def batches(connection: Connection) -> None:
    connection.cursor().executemany(INSERT, [(number, "many") for number in range(2, 101)])
    with contextlib.suppress(psycopg.errors.UniqueViolation), connection.pipeline():
        connection.execute(INSERT, (101, "lost"))
        connection.execute(INSERT, (1, "lost"))
    assert count(connection) == 100


def streaming(connection: Connection) -> None:
    cursor = connection.cursor()
    with cursor.copy("COPY items FROM STDIN (FORMAT binary)") as copy:
        copy.set_types(["int4", "text"])
        for number in range(101, 1001):
            copy.write_row((number, "a\tb"))
    with cursor.copy("COPY (SELECT name FROM items WHERE id > 100) TO STDOUT") as copy:
        assert list(copy.rows()) == [("a\tb",)] * 900
    expected = [(number,) for number in range(1, 1001)]
    assert list(cursor.stream("SELECT id FROM items ORDER BY id")) == expected
    with connection.transaction(), connection.cursor("named", binary=True, scrollable=True) as named:
        named.execute("SELECT id FROM items WHERE id > %s ORDER BY id", (0,))
        assert list(named) == expected
        named.scroll(9, "absolute")
        assert named.fetchone() == (10,)


with psycopg.connect(sys.argv[1], autocommit=True) as session:
    session.execute("CREATE TABLE items (id int PRIMARY KEY, name text)")
    for step in (transactions, parameters, batches, streaming):
        step(session)
    session.execute("DROP TABLE items")
