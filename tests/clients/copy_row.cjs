// Reads the one row of a table, and inserts it again in two formats: node copy_row.cjs URL TABLE plain|gzip

const assert = require("node:assert");
const { createClient } = require("@clickhouse/client");

async function main(url, table, compression) {
  const isCompressed = compression === "gzip";
  const client = createClient({
    url,
    compression: { request: isCompressed, response: isCompressed },
    // A JavaScript number cannot hold these.
    clickhouse_settings: { output_format_json_quote_64bit_integers: 1, output_format_json_quote_decimals: 1 },
  });
  assert((await client.ping()).success);
  for (const format of ["JSONEachRow", "JSONCompactEachRow"]) {
    const query = "SELECT * FROM {table:Identifier} LIMIT {rows:UInt8}";
    const values = await (await client.query({ query, query_params: { table, rows: 1 }, format })).json();
    await client.insert({ table, values, format });
  }
  await assert.rejects(client.query({ query: "SELECT * FROM nowhere" }), { code: "60", type: "UNKNOWN_TABLE" });
  await client.close();
}

main(...process.argv.slice(2));
