// Serves a home's local socket.
import { once } from "node:events";
import { chmodSync, rmSync } from "node:fs";
import { createServer, type Socket } from "node:net";
import { ignore, scoped } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import { describeError } from "../failure.js";
import { type Hello, type HomeEvent, linesOf } from "./protocol.js";
import type { checkRequest, Method } from "./requests.js";
import type { Service } from "./service.js";

const MAX_CLIENTS = 256;
/** Past this many open requests, a client's further ones stay in its socket. */
const MAX_OPEN_REQUESTS = 64;
/** Events for a client that is this far behind are dropped. */
const MAX_BACKLOG_BYTES = 128 * 2 ** 20;
/** How long the holder stays, when it wants to end, for requests that are under way. */
const DRAIN_MS = 5000;
/** These may wait for long, and lose nothing by being cut off and sent again. */
const RESUMABLE = new Set<Method>(["receive", "join", "accept", "add"]);

function parseRequest(line: string): { id?: unknown; method?: unknown; params?: unknown; cancel?: unknown } {
  try {
    return { ...JSON.parse(line) };
  } catch {
    throw new ConclaveError("invalid_argument", "A request must be one line of JSON.");
  }
}

/** Listens on the socket. The caller holds the home's lock, so a socket that is there already is a dead one. */
export async function serve(service: Service, path: string, hello: Hello): Promise<{ close(): Promise<void> }> {
  const sockets = new Set<Socket>();
  const underWay = new Set<Promise<void>>();
  let closing = false;

  async function converse(socket: Socket): Promise<void> {
    const open = new Map<Promise<void>, { id: unknown; controller: AbortController }>();
    const write = (data: object): void => void (socket.writable && socket.write(`${JSON.stringify(data)}\n`));
    const tell = (event: HomeEvent): void => void (socket.writableLength < MAX_BACKLOG_BYTES && write(event));

    function handle(line: string, check: typeof checkRequest): void {
      const { id, method, params, cancel } = parseRequest(line);
      if (cancel !== undefined) {
        for (const request of open.values()) if (request.id === cancel) request.controller.abort();
        return;
      }
      const controller = new AbortController();
      const answer = async (): Promise<object> =>
        service.call(...check(method, params), { client: socket, signal: controller.signal });
      const answered: Promise<void> = answer()
        .then(
          (result) => write({ id, result }),
          (error: unknown) => write({ id, error: describeError(error) }),
        )
        .finally(() => {
          open.delete(answered);
          underWay.delete(answered);
        });
      open.set(answered, { id, controller });
      if (!RESUMABLE.has(method as Method)) underWay.add(answered);
    }

    sockets.add(socket);
    service.on("event", tell);
    socket.on("error", ignore).once("close", () => {
      sockets.delete(socket);
      service.off("event", tell);
      for (const { controller } of open.values()) controller.abort();
      service.forget(socket);
    });
    write({ event: "hello", ...hello });
    tell({ event: "status", status: service.connected ? "connected" : "reconnecting" });
    try {
      // Most holders never get a client, and are spared loading the validator.
      const { checkRequest } = await import("./requests.js");
      for await (const line of linesOf(socket)) {
        // An unanswered request is sent again to the next holder.
        if (closing || line.trim() === "") continue;
        handle(line, checkRequest);
        if (open.size >= MAX_OPEN_REQUESTS) await Promise.race(open.keys());
        if (socket.writableNeedDrain) await drained(socket);
      }
    } catch (error) {
      write({ error: describeError(error) });
    }
    socket.destroySoon();
  }

  const server = createServer((socket) => void converse(socket));
  server.maxConnections = MAX_CLIENTS;
  try {
    rmSync(path, { force: true });
    await once(server.listen(path), "listening");
    chmodSync(path, 0o600);
  } catch (cause) {
    server.close();
    const reason = (cause as NodeJS.ErrnoException).code;
    const message = `The socket ${quoted(path, 300)} cannot be made (${reason}). Put the home on a local file system.`;
    throw new ConclaveError("storage", message, { cause });
  }

  return {
    async close(): Promise<void> {
      closing = true;
      const closed = once(server.close(), "close");
      await scoped({ signals: [], timeoutMs: DRAIN_MS }, async () => {
        await Promise.all(underWay);
        for (const socket of sockets) socket.destroySoon();
        await closed;
      }).catch(ignore);
      for (const socket of sockets) socket.destroy();
    },
  };
}

function drained(socket: Socket): Promise<void> {
  return new Promise((resolve) => {
    const done = (): void => {
      socket.off("drain", done).off("close", done);
      resolve();
    };
    socket.on("drain", done).on("close", done);
  });
}
