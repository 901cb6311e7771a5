import type { ServerResponse } from "node:http";
import { errorFrame, type Frame, type RequestId } from "../../adapter/mcp/frame.js";
import { MAX_MESSAGE_BYTES } from "../../core/limits.js";

/** Clients drop a stream that has been silent for some minutes. */
const KEEP_ALIVE_MS = 15_000;
const MAX_UNREAD_BYTES = 4 * MAX_MESSAGE_BYTES;

export function replyJson(response: ServerResponse, status: number, frame: Frame): void {
  response.writeHead(status, { "content-type": "application/json" }).end(frame.text);
}

export function replyError(response: ServerResponse, status: number, code: number, text: string, id?: RequestId): void {
  replyJson(response, status, errorFrame(id ?? null, code, text));
}

/** A response of server-sent events. Its headers leave at `start` or with the first event. */
export class EventStream {
  readonly response: ServerResponse;

  constructor(response: ServerResponse) {
    this.response = response;
    const timer = setInterval(() => this.#write(": keep-alive\n\n"), KEEP_ALIVE_MS);
    response.once("close", () => clearInterval(timer));
  }

  start(): this {
    if (!this.response.headersSent) {
      this.response.writeHead(200, { "content-type": "text/event-stream", "cache-control": "no-cache" }).flushHeaders();
    }
    return this;
  }

  send(frame: Frame): void {
    this.#write(`event: message\ndata: ${frame.text}\n\n`);
  }

  end(): void {
    this.start().response.end();
  }

  #write(text: string): void {
    if (this.response.writableEnded) return;
    // Waiting for a client that does not read would stall its other requests, or other clients.
    if (this.response.writableLength > MAX_UNREAD_BYTES) this.response.destroy();
    else this.start().response.write(text);
  }
}
