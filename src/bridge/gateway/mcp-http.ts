import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { abortable, ignore } from "../../core/async.js";

const GOODBYE_MS = 2000;

class EndingTransport extends StreamableHTTPClientTransport {
  /** The SDK's own `close` leaves the session open on the server. */
  override async close(): Promise<void> {
    await abortable(this.terminateSession(), AbortSignal.timeout(GOODBYE_MS)).catch(ignore);
    await super.close();
  }
}

export function httpTransport(url: string): StreamableHTTPClientTransport {
  return new EndingTransport(new URL(url));
}
