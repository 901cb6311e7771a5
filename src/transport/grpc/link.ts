// One gRPC call on one socket. It is made on node:http2 directly, which spares agents loading a gRPC library and
// leaves the socket in our hands: a stalled one must be destroyed, since it would never finish closing.
import { type ClientHttp2Session, type ClientHttp2Stream, connect, type IncomingHttpHeaders } from "node:http2";
import { connect as connectTcp, type Socket } from "node:net";
import { connect as connectTls, type SecureContext, type TLSSocket } from "node:tls";
import { deferred } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { type RelayEvent, type RelayReady, type RelayRequest, ServerFrame } from "../../core/generated/relay.js";
import { printable } from "../../core/text.js";
import { type Endpoint, formatUrl } from "../address.js";
import { tlsOptionsFor } from "../tls.js";
import { encodeFrame, MessageSplitter } from "./framing.js";
import { HTTP2_SETTINGS, HTTP2_WINDOW_BYTES, LINK_PATH, LINK_STATUS, PROTOCOL_VERSION } from "./protocol.js";

/** Silent ticks after which a link is probed, and after which it is given up. Any byte from the relay counts as life. */
const PING_AT_TICK = 2;
const DEAD_AT_TICK = 5;
export const TICK_MS = 5000;

/** A relay's own words, fit for an error message. */
export function relayText(text: string): string {
  return printable(text.slice(0, 500));
}

export class Link {
  /** Rejects if the link ends first. */
  readonly ready = deferred<RelayReady>();
  /** Why the link ended. An `unavailable` message is a clause, to follow the relay's address. */
  readonly ended = deferred<ConclaveError>();
  /** From the `date` of the relay's response, which counts whole seconds. */
  clockOffsetMs: number | undefined;
  readonly #endpoint: Endpoint;
  readonly #socket: Socket;
  readonly #session: ClientHttp2Session;
  readonly #stream: ClientHttp2Stream;
  readonly #splitter = new MessageSplitter();
  readonly #onEvent: (event: RelayEvent) => void;
  #silentTicks = 0;
  #open = true;

  /** An exception from `onEvent` means that the relay broke the protocol, and ends the link. */
  constructor(
    endpoint: Endpoint,
    { token, secureContext }: { token: string | undefined; secureContext: SecureContext | undefined },
    onEvent: (event: RelayEvent) => void,
  ) {
    const { host, port, secure } = endpoint;
    this.#endpoint = endpoint;
    this.#onEvent = onEvent;
    this.#socket = secure
      ? connectTls({ ...tlsOptionsFor(endpoint, secureContext), ALPNProtocols: ["h2"] })
      : connectTcp({ host, port });
    this.#socket.setNoDelay().on("error", this.#fail);
    this.#session = connect(formatUrl(secure ? "https" : "http", host, port), {
      createConnection: () => this.#socket,
      settings: { ...HTTP2_SETTINGS, enablePush: false },
      // Node's count of session memory drifts upwards on long-lived streams. The windows bound the real use.
      maxSessionMemory: Number.MAX_SAFE_INTEGER,
    });
    this.#session.on("error", this.#fail).once("connect", () => {
      if (!this.#session.destroyed) this.#session.setLocalWindowSize(HTTP2_WINDOW_BYTES);
    });
    this.#stream = this.#session.request({
      ":method": "POST",
      ":path": LINK_PATH,
      "content-type": "application/grpc",
      te: "trailers",
      ...(token && { authorization: `Bearer ${token}` }),
    });
    this.#follow();
    this.#stream.write(encodeFrame({ version: PROTOCOL_VERSION, requests: [] }));
  }

  send(requests: RelayRequest[]): void {
    if (this.#open && this.#stream.writable) this.#stream.write(encodeFrame({ version: 0, requests }));
  }

  /** To be called every `TICK_MS`. */
  tick(): void {
    this.#silentTicks++;
    if (this.#silentTicks === PING_AT_TICK) this.send([]);
    if (this.#silentTicks >= DEAD_AT_TICK) this.end(new ConclaveError("unavailable", "it stopped answering"));
  }

  end(reason: ConclaveError): void {
    if (!this.#open) return;
    this.#open = false;
    this.ready.reject(reason);
    this.ended.resolve(reason);
    // Not from inside one of the session's own callbacks.
    setImmediate(() => {
      this.#session.destroy();
      this.#socket.destroy();
    });
  }

  #follow(): void {
    let status: ConclaveError | undefined;
    const finish = (): void => this.end(status ?? new ConclaveError("unavailable", "the connection was closed"));
    this.#stream
      .on("response", (headers) => {
        const time = Date.parse(headers.date ?? "");
        if (!Number.isNaN(time)) this.clockOffsetMs = time + 500 - Date.now();
        if (headers[":status"] === 200 && headers["grpc-status"] === undefined) return;
        this.end(this.#statusError(headers));
      })
      .on("trailers", (headers) => {
        status = this.#statusError(headers);
      })
      .on("data", (chunk: Buffer) => this.#receive(chunk))
      .on("error", this.#fail)
      .on("end", finish)
      .on("close", finish);
  }

  #receive(chunk: Buffer): void {
    this.#silentTicks = 0;
    try {
      for (const message of this.#splitter.push(chunk)) {
        if (!this.#open) return;
        const { ready, events } = ServerFrame.decode(message);
        if (ready && ready.version !== PROTOCOL_VERSION) {
          const text = `The relay at ${this.#endpoint.url} speaks protocol version ${ready.version}. Upgrade Conclave.`;
          this.end(new ConclaveError("unsupported_version", text));
          return;
        }
        if (ready) this.ready.resolve(ready);
        for (const event of events) this.#onEvent(event);
      }
    } catch (cause) {
      this.end(new ConclaveError("unavailable", "it sent a malformed frame", { cause }));
    }
  }

  #statusError(headers: IncomingHttpHeaders): ConclaveError {
    const http = Number(headers[":status"] ?? 200);
    // A gateway in front of the relay may refuse in HTTP's terms.
    const status = Number(headers["grpc-status"] ?? { 401: 16, 403: 7 }[http]);
    const code = [...LINK_STATUS].find(([, each]) => each === status)?.[0];
    const detail = relayText(percentDecoded(String(headers["grpc-message"] ?? `HTTP status ${http}`)));
    if (!code) return new ConclaveError("unavailable", `it does not answer as a Conclave relay does (${detail})`);
    if (code === "unavailable") return new ConclaveError(code, `it said "${detail}"`);
    return new ConclaveError(code, `The relay at ${this.#endpoint.url} refused the connection. ${detail}`);
  }

  readonly #fail = (cause: NodeJS.ErrnoException): void => {
    const reason = relayText(cause.code ?? cause.message);
    if ((this.#socket as TLSSocket).authorizationError) {
      const advice = "Check the host name, and give the authority that signed it in auth.tls.ca.";
      const message = `The certificate of the relay at ${this.#endpoint.url} is not trusted (${reason}). ${advice}`;
      this.end(new ConclaveError("untrusted", message, { cause }));
    } else {
      this.end(new ConclaveError("unavailable", reason, { cause }));
    }
  };
}

function percentDecoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
