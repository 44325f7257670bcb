// Transactions, parameters, batches and streaming with node-postgres. Takes the server's URL.

import assert from "node:assert/strict";
import pg from "pg";
import Cursor from "pg-cursor";

const client = new pg.Client(process.argv[2]);
const INSERT = "INSERT INTO items VALUES ($1, $2)";
const count = async () => (await client.query("SELECT count(*)::int FROM items")).rows[0].count;
const range = (/** @type {number} */ first, /** @type {number} */ last) =>
  Array.from({ length: last - first + 1 }, (_, index) => first + index);

async function transactions() {
  await client.query("BEGIN");
  await client.query(INSERT, [1, "kept"]);
  await client.query("SAVEPOINT attempt");
  await client.query(INSERT, [2, "lost"]);
  await assert.rejects(client.query(INSERT, [1, "lost"]), { code: "23505", constraint: "items_pkey" });
  await client.query("ROLLBACK TO attempt; COMMIT");
  assert.equal(await count(), 1);
}

async function parameters() {
  const values = [7, "ünï'", "1.50", new Date(1e12), Buffer.from([0, 255]), { a: [1] }, [1, null], true];
  const text = "SELECT $1::int, $2::text, $3::numeric, $4::timestamptz, $5::bytea, $6::jsonb, $7::int[], $8::bool";
  assert.deepEqual((await client.query({ text, values, rowMode: "array" })).rows, [values]);
}

async function batches() {
  for (const id of range(2, 100)) {
    await client.query({ name: "insert", text: INSERT, values: [id, "many"] });
  }
  await client.query("INSERT INTO items SELECT unnest($1::int[]), $2", [range(101, 1000), "array"]);
  await assert.rejects(client.query("INSERT INTO items VALUES (1001); INSERT INTO items VALUES (1)"));
  assert.equal(await count(), 1000);
}

async function streaming() {
  const cursor = client.query(new Cursor("SELECT id FROM items WHERE id > $1 ORDER BY id", [0]));
  const ids = [];
  for (let rows = await cursor.read(64); rows.length > 0; rows = await cursor.read(64)) {
    ids.push(...rows.map((row) => row.id));
  }
  assert.deepEqual(ids, range(1, 1000));
  const abandoned = client.query(new Cursor("SELECT id FROM items"));
  assert.equal((await abandoned.read(3)).length, 3);
  await abandoned.close();
}

await client.connect();
await client.query("CREATE TABLE items (id int PRIMARY KEY, name text)");
for (const step of [transactions, parameters, batches, streaming]) {
  await step();
}
await client.query("DROP TABLE items");
await client.end();
