// A command's line to the process that holds its home.
import { once } from "node:events";
import { connect } from "node:net";
import { abortable, type Deferred, deferred, ignore, onAbort, throwIfAborted } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import type { Agent } from "../../index.js";
import { isErrorCode } from "../failure.js";
import { type Hello, type HomeEvent, linesOf, PROTOCOL_VERSION } from "./protocol.js";
import type { Method, Params } from "./requests.js";
import type { Results } from "./service.js";

export interface Link {
  readonly hello: Hello;
  /** Set if this process is the holder. */
  readonly agent?: Agent;
  /** Resolves if the holder is another process and goes away. */
  readonly lost: Promise<void>;
  /** Rejects with `HolderGone` if the holder goes away before it answers. */
  call<Name extends Method>(method: Name, params: Params<Name>, signal: AbortSignal): Promise<Results[Name]>;
  close(): Promise<void>;
}

export class HolderGone extends Error {}

/** Connects to a home's socket. Gives `undefined` if nobody serves it. */
export async function connectToHolder(
  path: string,
  onEvent: (event: HomeEvent) => void,
  signal: AbortSignal,
): Promise<Link | undefined> {
  const socket = connect(path).on("error", ignore);
  const greeted = deferred<Hello | undefined>();
  const pending = new Map<unknown, Deferred<unknown>>();
  let lastId = 0;

  async function read(): Promise<void> {
    await once(socket, "connect");
    for await (const line of linesOf(socket)) {
      const data = JSON.parse(line);
      const { id, result, error } = data;
      if (data.event === "hello") greeted.resolve(data);
      else if (data.event) onEvent(data);
      else if (!error) pending.get(id)?.resolve(result);
      else {
        const failure = isErrorCode(error.code)
          ? new ConclaveError(error.code, error.message)
          : new Error(error.message);
        // An error without an id is about the connection, and so about every request on it.
        for (const [key, answer] of pending) if (id === undefined || id === key) answer.reject(failure);
      }
    }
  }
  const lost = read()
    .catch(ignore)
    .then(() => {
      socket.destroy();
      greeted.resolve(undefined);
      for (const answer of pending.values()) answer.reject(new HolderGone());
    });

  const hello = await abortable(greeted.promise, signal).catch((error: unknown) => {
    socket.destroy();
    throw error;
  });
  if (!hello) return undefined;
  if (hello.version !== PROTOCOL_VERSION) {
    socket.destroy();
    const message = `Process ${hello.pid} holds this home and runs another version of Conclave. Restart it.`;
    throw new ConclaveError("unsupported_version", message);
  }

  return {
    hello,
    lost,
    async call<Name extends Method>(method: Name, params: Params<Name>, stop: AbortSignal): Promise<Results[Name]> {
      throwIfAborted(stop);
      if (socket.destroyed) throw new HolderGone();
      const id = ++lastId;
      const answer = deferred<unknown>();
      pending.set(id, answer);
      socket.write(`${JSON.stringify({ id, method, params })}\n`);
      const unsubscribe = onAbort(stop, () => socket.write(`${JSON.stringify({ cancel: id })}\n`));
      try {
        return (await abortable(answer.promise, stop)) as Results[Name];
      } finally {
        unsubscribe();
        pending.delete(id);
      }
    },
    async close(): Promise<void> {
      socket.destroy();
      await lost;
    },
  };
}
