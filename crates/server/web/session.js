// The current database, and the server's session that holds SET and temporary tables.
//
// - Each statement names the database that the header shows, so the server need not remember it.
// - If a session that held anything is lost, the next statement is refused, rather than run without it.

import { ServerError, login, newId, pause, select, send } from "./connection.js";
import { byId, element } from "./dom.js";

const LOCK_RETRIES = 50;
const LOST =
  "The statement was not run. The session has ended, by a restart of the server or after an idle hour, and its " +
  "settings, roles and temporary tables are gone. Run again to go on without them.";

const chooser = byId("database");
const session = JSON.parse(sessionStorage.getItem("session")) ?? { database: null, user: null, holdsState: false };
// The id is stored only between pages, or a duplicate of the tab would share the session.
let sessionId = sessionStorage.getItem("session-id") ?? newId();
sessionStorage.removeItem("session-id");
addEventListener("pagehide", () => sessionStorage.setItem("session-id", sessionId));
let databases = [];

function update(changes) {
  sessionStorage.setItem("session", JSON.stringify(Object.assign(session, changes)));
  const names = new Set([...databases, session.database].filter(Boolean));
  chooser.replaceChildren(...Array.from(names, (name) => element("option", { value: name }, name)));
  chooser.value = session.database;
}

// The database shows even while the server is away.
update({});

export const currentDatabase = () => session.database;
export const useDatabase = (database) => update({ database });

export function offerDatabases(names) {
  databases = names;
  update({});
}

// Another user gets a new session, in the same database.
export function followLogin(defaultDatabase) {
  if (session.user === login.user) return;
  sessionId = newId();
  update({ user: login.user, database: session.database ?? defaultDatabase, holdsState: false });
}

export async function sendInSession({ text, outline }, { database, ...parameters }, options) {
  const inSession = { session_id: sessionId, session_timeout: 3600, session_check: Number(session.holdsState) };
  // These must work when the current database has been dropped.
  const needsDatabase = !/^(USE|(CREATE|DROP) DATABASE|SHOW DATABASES)\b/.test(outline);
  const all = { ...parameters, ...inSession, ...(needsDatabase && { database }) };
  const response = await whenUnlocked(() => send(text, all, options)).catch((error) => {
    if (error.kind !== "SESSION_NOT_FOUND") throw error;
    update({ holdsState: false });
    throw new ServerError(LOST);
  });
  if (/^(SET (?!DEFAULT ROLE)|CREATE (OR REPLACE )?TEMPORARY )/.test(outline)) update({ holdsState: true });
  if (/^USE\b/.test(outline)) {
    const { rows } = await select("SELECT currentDatabase()", { ...inSession, session_check: 1 }, options);
    useDatabase(rows[0][0]);
  }
  return response;
}

// An abandoned statement keeps its session for a moment. A statement that finds it locked has not started.
async function whenUnlocked(attempt) {
  for (let retries = LOCK_RETRIES; ; retries--) {
    try {
      return await attempt();
    } catch (error) {
      if (error.kind !== "SESSION_IS_LOCKED" || !retries) throw error;
      await pause(100);
    }
  }
}

chooser.addEventListener("change", () => useDatabase(chooser.value));
update({});
