import { ConversationLink } from "../adapter/mcp/conversation-link.js";
import { frameOf, type JsonRpcMessage } from "../adapter/mcp/frame.js";
import { ignore } from "../core/async.js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import type { Channel, Conversation, Member } from "../index.js";

/**
 * What the official SDK's clients and servers connect to, in its 1.x and 2.x lines alike. It has no `sessionId`,
 * which would make a client skip its handshake.
 */
export interface McpTransport extends AsyncDisposable {
  /** Messages wait in the conversation until this is called. Rejects with `invalid_argument` the second time. */
  start(): Promise<void>;
  /**
   * Resolves once the relay has the message. Rejects with `too_large` past 64 MiB, `overloaded` past 10,000 open
   * requests, `closed`, or `invalid_argument` before `start`.
   */
  send(message: JsonRpcMessage, options?: { relatedRequestId?: string | number | undefined }): Promise<void>;
  /** Closes a session. A channel stays open, and may be given to another transport. */
  close(): Promise<void>;
  /** In `authInfo`, `clientId` is the sender's id, `scopes` are its verified groups and `extra.peer` is its `Member`. */
  onmessage?:
    | ((
        message: JsonRpcMessage,
        extra?: { authInfo?: { token: string; clientId: string; scopes: string[]; extra?: Record<string, unknown> } },
      ) => void)
    | undefined;
  /** Something was skipped. The connection goes on. */
  onerror?: ((error: Error) => void) | undefined;
  /** Fires once, after each open request has been given an error. */
  onclose?: (() => void) | undefined;
}

export class ConversationTransport implements McpTransport {
  onmessage: McpTransport["onmessage"];
  onerror: McpTransport["onerror"];
  onclose: McpTransport["onclose"];
  readonly #conversation: Conversation;
  readonly #ended: () => void;
  #link: ConversationLink | undefined;

  /** `ended` is the owner's `onclose`, since the SDK takes that one for itself. */
  constructor(conversation: Conversation, ended: () => void = ignore) {
    this.#conversation = conversation;
    this.#ended = ended;
  }

  async start(): Promise<void> {
    if (this.#link) throw new ConclaveError("invalid_argument", "This MCP transport was already used. Make a new one.");
    this.#open();
  }

  async send(message: JsonRpcMessage, options?: { relatedRequestId?: string | number | undefined }): Promise<void> {
    if (!this.#link) throw new ConclaveError("invalid_argument", "Call start() on the MCP transport before send().");
    await this.#link.send(frameOf(message, options?.relatedRequestId));
  }

  close(): Promise<void> {
    return (this.#link ?? this.#open()).close();
  }

  /** Closes, and has the peer's requests fail with `reason`. */
  refuse(reason: string): Promise<void> {
    return (this.#link ?? this.#open()).close(reason);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #open(): ConversationLink {
    this.#link = new ConversationLink(this.#conversation, {
      frame: ({ message }, peer) => this.#guard(() => this.onmessage?.(message, peer && extraOf(peer))),
      warning: (warning) => this.onerror?.(warning),
      closed: () => {
        this.#ended();
        this.#guard(() => this.onclose?.());
      },
    });
    return this.#link;
  }

  /** A handler that throws on what a peer sent must not end the connection. */
  #guard(handler: () => void): void {
    try {
      handler();
    } catch (error) {
      this.onerror?.(asConclaveError(error, "invalid_argument", "A handler of the MCP transport threw."));
    }
  }
}

function extraOf(peer: Member): Parameters<NonNullable<McpTransport["onmessage"]>>[1] {
  return { authInfo: { token: "", clientId: peer.id, scopes: peer.groups, extra: { peer } } };
}

/**
 * Carries MCP, for a client or a server, over a session or a channel of two. It becomes the conversation's one reader,
 * and skips messages that are not tagged `mcp`. Throws `invalid_argument` for a larger channel.
 *
 * @example await client.connect(mcpTransport(await agent.dial(token)));
 */
export function mcpTransport(conversation: Conversation): McpTransport {
  if (typeof conversation?.messages !== "function") {
    throw new ConclaveError("invalid_argument", "mcpTransport needs a session or a channel. Await dial() or join().");
  }
  if (((conversation as Partial<Channel>).members?.().length ?? 2) > 2) {
    throw new ConclaveError("invalid_argument", "MCP runs between two members, and this channel has more. Use dial().");
  }
  return new ConversationTransport(conversation);
}
