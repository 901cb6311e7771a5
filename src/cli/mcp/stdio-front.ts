import type { Readable, Writable } from "node:stream";
import { answeredId, cancelledId, type Frame, type RequestId, requestId } from "../../adapter/mcp/frame.js";
import { abortable, Condition, ignore, scoped } from "../../core/async.js";
import { ConclaveError, hasCode } from "../../core/errors.js";
import { Forwarder } from "./forwarder.js";
import { type Dial, RemoteServer } from "./remote.js";
import { readFrames, writeFrame } from "./stdio-framing.js";

/** How long answers are waited for after the input has ended, which lets a script pipe its requests in. */
const LAST_ANSWERS_MS = 45_000;

/** Acts as a stdio MCP server until the input ends or the signal fires. Only protocol is written to `output`. */
export async function serveOverStdio(
  dial: Dial,
  options: { input: Readable; output: Writable; signal: AbortSignal; warning: (warning: ConclaveError) => void },
): Promise<void> {
  const { input, output, signal, warning } = options;
  const open = new Set<RequestId>();
  const answered = new Condition();
  const toClient = (frame: Frame): Promise<void> => {
    if (open.delete(answeredId(frame) as RequestId)) answered.notify();
    return writeFrame(output, frame);
  };
  const down = new Forwarder(toClient, ignore, warning);
  const remote = new RemoteServer(dial, { frame: (frame) => down.forward(frame), warning });
  const up = new Forwarder((frame) => remote.send(frame), toClient, warning);

  const fromClient = (frame: Frame): Promise<void> | undefined => {
    const id = requestId(frame);
    if (id === undefined) open.delete(cancelledId(frame) as RequestId);
    else if (frame.message.method !== "subscriptions/listen") open.add(id);
    return up.forward(frame);
  };
  const junk = (): void =>
    warning(new ConclaveError("invalid_argument", "A line of input was skipped: it is not a JSON-RPC 2.0 message."));

  try {
    await abortable(readFrames(input, fromClient, junk), signal);
    await scoped({ signals: [signal], timeoutMs: LAST_ANSWERS_MS }, async (waiting) => {
      while (open.size > 0) await answered.wait(waiting);
    });
  } catch (error) {
    if (!signal.aborted && !hasCode(error, "timeout")) throw error;
  } finally {
    input.destroy();
    await remote.close();
  }
}
