// Three protocols are called ACP. Unless a name says "client", this is the Agent Communication Protocol.
import { type MessageStream, messageStream, type StreamOptions } from "../adapter/message-stream.js";
import { type Service, service } from "../adapter/service.js";
import { acpMessage, parseAs } from "../adapter/shapes.js";
import { type TypedChannel, typedChannel } from "../adapter/typed-channel.js";
import { serveHttp } from "../http/index.js";
import type { Conversation, Listener, Session } from "../index.js";
import { AcpServer } from "./server.js";
import type { AcpAgent, AcpMessage } from "./types.js";

export type { MessageStream, StreamOptions } from "../adapter/message-stream.js";
export type { Service } from "../adapter/service.js";
export type { TypedChannel, TypedMessage, TypedSendOptions } from "../adapter/typed-channel.js";
export type { AcpAgent, AcpMessage, AcpPart, AcpRunContext } from "./types.js";

/**
 * Serves agents in the Agent Communication Protocol. Callers give `tunnelFetch` to the `acp-sdk` client, and each sees
 * only its own runs. Closing cancels the open runs. Throws `invalid_argument` for a bad or repeated name.
 *
 * @example serveAcp(await agent.listen(), [{ name: "echo", async *run(input) { yield* input[0].parts; } }]);
 */
export function serveAcp(listener: Listener, agents: AcpAgent | AcpAgent[]): Service {
  const server = new AcpServer([agents].flat());
  const http = serveHttp(listener, (request, peer) => server.handle(request, peer));
  return service(async () => {
    server.close();
    await http.close();
    // A request that was being read may have started a run meanwhile.
    server.close();
  });
}

/**
 * Agent Communication Protocol messages on a channel, under the tag `acp`. A conversation has one such view. Throws
 * `invalid_argument` if given no conversation.
 */
export function acpChannel(channel: Conversation): TypedChannel<AcpMessage> {
  const check = (message: unknown): AcpMessage => parseAs(acpMessage, message, "ACP message");
  return typedChannel<AcpMessage>(channel, { protocol: "acp", toJson: check, fromJson: check });
}

/**
 * The stream that `@agentclientprotocol/sdk` connects to, on either side of Zed's Agent Client Protocol, under the tag
 * `acp-client`. It becomes the session's reader. Closing it closes the session. Throws `invalid_argument` if given no
 * session.
 */
export function acpClientStream<Item = unknown>(session: Session, options: StreamOptions = {}): MessageStream<Item> {
  const { readable, writable } = messageStream<Item>(session, "acp-client", options);
  return { readable, writable };
}
