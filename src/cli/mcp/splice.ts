import { answeredId, cancelledId, type Frame, type RequestId, requestId } from "../../adapter/mcp/frame.js";
import { type Link, MAX_OPEN_REQUESTS, type OpenLink, reasonOf, tooManyRequests } from "../../adapter/mcp/link.js";
import { deferred, ignore, MAX_TIMER_MS } from "../../core/async.js";
import { asConclaveError, type ConclaveError } from "../../core/errors.js";
import { Forwarder } from "./forwarder.js";

/** A caller dials because it has something to send, which a short idle limit must not cut off on its way. */
const FIRST_MESSAGE_MS = 60_000;

/**
 * Joins a caller to its server until either ends, or the caller has had no request open and sent nothing for `idleMs`.
 * Resolves with the reason once both are closed.
 */
export async function splice(
  openCaller: OpenLink,
  openServer: OpenLink,
  { idleMs, warning }: { idleMs: number; warning: (warning: ConclaveError) => void },
): Promise<string> {
  const ended = deferred<string>();
  const open = new Set<RequestId>();
  const expire = (): void => {
    if (open.size === 0) ended.resolve("The MCP session was closed because it was idle.");
  };
  const expireIn = (ms: number): NodeJS.Timeout | undefined =>
    idleMs > 0 ? setTimeout(expire, Math.min(ms, MAX_TIMER_MS)) : undefined;
  const mute = expireIn(Math.max(idleMs, FIRST_MESSAGE_MS));
  let idle: NodeJS.Timeout | undefined;
  let server: Link | undefined;

  const toCaller = async (frame: Frame): Promise<void> => {
    if (open.delete(answeredId(frame) as RequestId)) idle?.refresh();
    await caller.send(frame);
  };
  const toServer = async (frame: Frame): Promise<void> => {
    clearTimeout(mute);
    idle = idle?.refresh() ?? expireIn(idleMs);
    const id = requestId(frame);
    if (id === undefined) open.delete(cancelledId(frame) as RequestId);
    else if (open.size < MAX_OPEN_REQUESTS) open.add(id);
    else throw tooManyRequests();
    await server?.send(frame);
  };
  const up = new Forwarder(toServer, (frame) => void toCaller(frame).catch(ignore), warning);
  const down = new Forwarder(toCaller, (frame) => void toServer(frame).catch(ignore), warning);

  const caller = openCaller({ frame: (frame) => up.forward(frame), warning, closed: ended.resolve });
  try {
    server = openServer({ frame: (frame) => down.forward(frame), warning, closed: ended.resolve });
  } catch (error) {
    warning(asConclaveError(error, "unavailable", `The MCP server could not be started: ${reasonOf(error)}`));
    ended.resolve("The MCP server could not be started.");
  }
  const reason = await ended.promise;
  await Promise.all([caller.close(reason), server?.close()]);
  clearTimeout(mute);
  clearTimeout(idle);
  return reason;
}
