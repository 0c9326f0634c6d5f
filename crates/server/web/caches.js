// Says which caches answered a statement, and what they saved.

import { logged } from "./connection.js";
import { element } from "./dom.js";
import { bytes, counted, seconds } from "./units.js";

// The caches that only the query log reports on: the name, the stem of its events, and what a hit saves.
const LOWER_LAYERS = [
  ["Columns cache", "ColumnsCache", (hits) => `${counted(hits, "column range")} not decoded`],
  ["Page cache", "PageCache", (hits) => `${counted(hits, "block")} not fetched`],
  ["Filesystem cache", "CachedReadBufferReadFromCache", (hits) => `${counted(hits, "segment")} not fetched`],
  ["Distributed cache", "DistributedCache", (hits) => `${counted(hits, "block")} not fetched`],
];

function badge(name, status, ...details) {
  const detail = details.filter(Boolean).join(", ");
  return element("span", `badge ${status}`, element("strong", "", `${name}: ${status}`), detail && ` · ${detail}`);
}

export async function cacheBadges(queryId, headers) {
  const layers = await Promise.all([queryCache(headers), partialAggregateCache(headers), lowerLayers(queryId)]);
  return layers.flat().filter(Boolean);
}

async function queryCache(headers) {
  const [status, reason] = [headers.get("X-Query-Cache"), headers.get("X-Query-Cache-Reason")];
  if (!status || reason === "the query cache is off") return null;
  if (status !== "hit") return badge("Query cache", status, reason);
  const original = await logged(headers.get("X-Query-Cache-Original-Query-Id"), "query_duration_ms, read_rows");
  const saved = original ? `${seconds(original[0])} and reading ${counted(original[1], "row")}` : "the whole run";
  return badge("Query cache", status, `saved ${saved}`, `${headers.get("Age")} s old`, reason);
}

function partialAggregateCache(headers) {
  const header = (ending) => headers.get(`X-Partial-Aggregate-Cache${ending}`);
  const [status, spared, reason] = ["", "-Spared-Rows", "-Reason"].map(header);
  const saved = spared > 0 && `saved reading ${counted(spared, "row")}`;
  return status && badge("Partial aggregate cache", status, saved, reason);
}

async function lowerLayers(queryId) {
  const [json = "{}"] = (await logged(queryId, "toJSONString(ProfileEvents)")) ?? [];
  const events = JSON.parse(json);
  const count = (event) => Number(events[event] ?? 0);
  const badges = LOWER_LAYERS.map(([name, stem, saving]) => {
    const [hits, misses] = [count(`${stem}Hits`), count(`${stem}Misses`)];
    return hits ? badge(name, "hit", saving(hits), misses && `${misses} missed`) : misses && badge(name, "miss");
  });
  const fetched = count("ReadBufferFromS3Bytes") + count("ReadBufferFromAzureBytes");
  return [...badges, fetched && element("span", "badge", `Fetched ${bytes(fetched)} from the store`)];
}
