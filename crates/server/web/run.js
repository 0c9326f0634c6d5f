// Runs statements one at a time, with progress and cancellation. A statement that only reads is cancelled by going
// away. One that writes is killed and then awaited, since it may have committed first.

import { ServerError, TABLE_FORMAT, logged, newId, pause, select, send } from "./connection.js";
import { sendInSession } from "./session.js";
import { onlyReads } from "./sql.js";

// A longer result is cut, and its statement stopped.
export const MAX_SHOWN_BYTES = 8 << 20;
const PROGRESS_PERIOD_MS = 250;
const PROGRESS = `SELECT read_rows, read_bytes, total_rows_approx, written_rows, memory_usage
  FROM system.processes WHERE query_id = {id:String}`;

export class Cancelled extends Error {}

export class Run {
  isCancelled = false;
  #onProgress;
  #current = null;

  constructor(onProgress) {
    this.#onProgress = onProgress;
  }

  // Gives { queryId, headers, milliseconds, body }, with the start of the result as the body: { blob, isWhole }.
  show(statement, parameters) {
    // The server holds back all that is shown, so the status and the summary are final unless the result is cut.
    // With a Range, a browser asks for no compression, under which the server would hold back far more.
    const held = { ...parameters, default_format: TABLE_FORMAT, buffer_size: MAX_SHOWN_BYTES + 1 };
    return this.#execute(statement, held, { Range: "bytes=0-" }, readStart);
  }

  // Likewise, with the whole result as a blob. A result that breaks off is an error.
  download(statement, parameters) {
    return this.#execute(statement, parameters, {}, (response) => response.blob());
  }

  // A second call stops waiting for the server.
  cancel() {
    if (this.isCancelled || this.#current?.onlyReads) this.#current?.controller.abort();
    this.isCancelled = true;
  }

  async #execute(statement, parameters, headers, read) {
    const [queryId, controller, started] = [newId(), new AbortController(), performance.now()];
    const current = (this.#current = { queryId, controller, started, onlyReads: onlyReads(statement) });
    this.#watch(current);
    let response;
    try {
      const options = { signal: controller.signal, headers };
      response = await sendInSession(statement, { ...parameters, query_id: queryId }, options);
      const body = await read(response);
      return { queryId, headers: response.headers, body, milliseconds: performance.now() - started };
    } catch (error) {
      const doubt = current.onlyReads ? "" : " The statement may or may not have taken effect.";
      if (controller.signal.aborted || (this.isCancelled && error.kind === "QUERY_WAS_CANCELLED")) {
        throw new Cancelled(`Cancelled.${doubt}`);
      }
      if (error instanceof ServerError) throw error;
      // The server breaks the connection after an error in the middle of a result.
      const [exception] = (response && (await logged(queryId, "exception"))) ?? [];
      if (exception) throw new ServerError(exception);
      throw new Error(`The server's answer did not arrive (${error.message}).${doubt}`);
    } finally {
      this.#current = null;
    }
  }

  async #watch(current) {
    const { queryId, started } = current;
    this.#onProgress({ started });
    for (;;) {
      await pause(PROGRESS_PERIOD_MS);
      if (this.#current !== current) return;
      // It is repeated, because a kill can overtake its statement.
      if (this.isCancelled) await send(`KILL QUERY WHERE query_id = '${queryId}'`, {}).catch(() => {});
      const row = (await select(PROGRESS, { param_id: queryId }).catch(() => null))?.rows[0];
      if (!row || this.#current !== current) continue;
      const [readRows, readBytes, totalRows, writtenRows, memory] = row.map(Number);
      this.#onProgress({ started, readRows, readBytes, totalRows, writtenRows, memory });
    }
  }
}

async function readStart(response) {
  const [reader, chunks] = [response.body.getReader(), []];
  for (let length = 0; length <= MAX_SHOWN_BYTES; ) {
    const { value, done } = await reader.read();
    if (done) return { blob: new Blob(chunks), isWhole: true };
    chunks.push(value);
    length += value.length;
  }
  await reader.cancel();
  return { blob: new Blob(chunks).slice(0, MAX_SHOWN_BYTES), isWhole: false };
}
