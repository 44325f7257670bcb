"""Transactions, parameters, batches and streaming with asyncpg. Takes the server's URL."""

from __future__ import annotations

import asyncio
import contextlib
import io
import sys
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from uuid import UUID

import asyncpg

INSERT = "INSERT INTO items VALUES ($1, $2)"
COUNT = "SELECT count(*) FROM items"


async def transactions(connection: asyncpg.Connection) -> None:
    async with connection.transaction(isolation="serializable"):
        await connection.execute(INSERT, 1, "kept")
        with contextlib.suppress(asyncpg.UniqueViolationError):
            async with connection.transaction():
                await connection.execute(INSERT, 2, "lost")
                await connection.execute(INSERT, 1, "lost")
    assert await connection.fetchval(COUNT) == 1


async def parameters(connection: asyncpg.Connection) -> None:
    # The driver learns about an enum and about most arrays from the catalog.
    await connection.execute("CREATE TYPE mood AS ENUM ('sad', 'happy')")
    values = {
        "bigint": 2**40,
        "text": "ünï'",
        "numeric": Decimal("1.50"),
        "timestamptz": datetime(2024, 2, 29, 12, 0, 0, 5, UTC),
        "interval": timedelta(days=1, seconds=2),
        "bytea": b"\0\xff",
        "uuid": UUID(int=7),
        "jsonb": '{"a": [1]}',
        "int[]": [1, None],
        "mood[]": ["happy"],
    }
    for name, value in values.items():
        assert await connection.fetchval(f"SELECT $1::{name}", value) == value, name
    await connection.execute("DROP TYPE mood")


async def batches(connection: asyncpg.Connection) -> None:
    await connection.executemany(INSERT, [(number, "many") for number in range(2, 101)])
    with contextlib.suppress(asyncpg.UniqueViolationError):
        await connection.executemany(INSERT, [(101, "lost"), (1, "lost")])
    assert await connection.fetchval(COUNT) == 100


async def streaming(connection: asyncpg.Connection) -> None:
    await connection.copy_records_to_table("items", records=[(number, "a,b") for number in range(101, 1001)])
    output = io.BytesIO()
    await connection.copy_from_query("SELECT name FROM items WHERE id > $1", 100, output=output, format="csv")
    assert output.getvalue() == b'"a,b"\n' * 900
    async with connection.transaction():
        rows = connection.cursor("SELECT id FROM items ORDER BY id", prefetch=64)
        assert [row["id"] async for row in rows] == list(range(1, 1001))
        cursor = await connection.cursor("SELECT id FROM items ORDER BY id")
        await cursor.forward(9)
        assert [row["id"] for row in await cursor.fetch(1)] == [10]


async def changed_schema(connection: asyncpg.Connection) -> None:
    """The driver prepares a statement again when the server says that its result has changed."""
    for width in (2, 3):
        assert len((await connection.fetch("SELECT * FROM items LIMIT 1"))[0]) == width
        await connection.execute(f"ALTER TABLE items ADD extra{width} int")


async def main(url: str) -> None:
    async with asyncpg.create_pool(url, min_size=1, max_size=1) as pool, pool.acquire() as proxy:
        await proxy.execute("CREATE TABLE items (id int PRIMARY KEY, name text)")
    connection = await asyncpg.connect(url)
    for step in (transactions, parameters, batches, streaming, changed_schema):
        await step(connection)
    await connection.execute("DROP TABLE items")
    await connection.close()


asyncio.run(main(sys.argv[1]))
