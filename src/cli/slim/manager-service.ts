// SLIM's channel-manager API, over the channels or SLIM groups that one agent moderates.
import { timingSafeEqual } from "node:crypto";
import { type Metadata, type Server, type ServerUnaryCall, type sendUnaryData, status } from "@grpc/grpc-js";
import { utf8, view } from "../../core/bytes.js";
import type { Codec } from "../../core/codec.js";
import type { CallOptions } from "../../core/conversation.js";
import { sha256 } from "../../core/crypto.js";
import { asConclaveError, ConclaveError } from "../../core/errors.js";
import { parseName } from "../../core/names.js";
import { quoted } from "../../core/text.js";
import type { Channel } from "../../index.js";
import * as wire from "../../slim/generated/channel_manager.js";

type Managed = Pick<Channel, "name" | "members" | "add" | "remove" | "delete">;

/** What a Conclave agent and a SLIM agent have in common. */
export interface Moderating {
  readonly id: string;
  create(name: string, options: CallOptions & { receive: false }): Promise<unknown>;
  channels(): Managed[];
}

const SERVICE = "/channel_manager.proto.v1.ChannelManagerService";
const MAX_OPEN_CALLS = 256;

function carriesKey(metadata: Metadata, key: string): boolean {
  const given = /^Bearer +(.+)$/i.exec(String(metadata.get("authorization")[0] ?? ""))?.[1] ?? "";
  return timingSafeEqual(sha256(utf8(given)), sha256(utf8(key)));
}

export function addManagerService(server: Server, agent: Moderating, apiKey: string | undefined): void {
  let openCalls = 0;

  const moderated = (): Managed[] =>
    agent
      .channels()
      .filter((channel) => channel.members().some(({ id, role }) => id === agent.id && role === "moderator"));

  function find(given: string): Managed {
    const name = parseName(given, "channel's name");
    const [channel, another] = moderated().filter((each) => each.name === name);
    if (another) throw new ConclaveError("invalid_argument", `Several channels are called ${quoted(name)}.`);
    if (channel) return channel;
    throw new ConclaveError("not_found", `This manager moderates no channel ${quoted(name)}. Create it first.`);
  }

  /** `empty` is the rest of the response, which `work` may replace. */
  function unary<Request, Rest extends object>(
    method: string,
    [request, response]: [Codec<Request>, Codec<NoInfer<Rest> & wire.CommandResponse>],
    empty: Rest,
    work: (request: Request, signal: AbortSignal) => Promise<Rest>,
  ): void {
    async function handle(
      call: ServerUnaryCall<Request, unknown>,
      answer: sendUnaryData<Rest & wire.CommandResponse>,
    ): Promise<void> {
      if (apiKey !== undefined && !carriesKey(call.metadata, apiKey)) {
        return answer({ code: status.UNAUTHENTICATED, details: 'Send the API key as "authorization: Bearer KEY".' });
      }
      if (openCalls >= MAX_OPEN_CALLS)
        return answer({ code: status.RESOURCE_EXHAUSTED, details: "Too many open calls." });
      const cancelled = new AbortController();
      call.on("cancelled", () => cancelled.abort());
      openCalls++;
      try {
        answer(null, { ...(await work(call.request, cancelled.signal)), success: true });
      } catch (error) {
        const { code, message } = asConclaveError(error, "unavailable", "The manager failed.");
        answer(null, { ...empty, success: false, errorMsg: `${code}: ${message}` });
      } finally {
        openCalls--;
      }
    }
    const serialize = (message: Rest & wire.CommandResponse): Buffer => view(response.encode(message).finish());
    server.register(`${SERVICE}/${method}`, handle, serialize, (bytes) => request.decode(bytes), "unary");
  }

  function command<Request>(
    method: string,
    request: Codec<Request>,
    work: (request: Request, signal: AbortSignal) => Promise<unknown>,
  ): void {
    unary(method, [request, wire.CommandResponse], {}, (...args) => work(...args).then(() => ({})));
  }

  command("CreateChannel", wire.CreateChannelRequest, ({ channelName }, signal) =>
    agent.create(channelName, { receive: false, signal }),
  );
  command("DeleteChannel", wire.DeleteChannelRequest, ({ channelName }, signal) =>
    find(channelName).delete({ signal }),
  );
  command("AddParticipant", wire.AddParticipantRequest, ({ channelName, participantName }, signal) =>
    find(channelName).add(participantName, { signal }),
  );
  command("DeleteParticipant", wire.DeleteParticipantRequest, ({ channelName, participantName }, signal) =>
    find(channelName).remove(participantName, { signal }),
  );
  unary(
    "ListChannels",
    [wire.ListChannelsRequest, wire.ListChannelsResponse],
    { channelName: [] as string[] },
    async () => ({ channelName: moderated().map(({ name }) => name) }),
  );
  unary(
    "ListParticipants",
    [wire.ListParticipantsRequest, wire.ListParticipantsResponse],
    { participantName: [] as string[] },
    async ({ channelName }) => ({
      participantName: find(channelName)
        .members()
        .map(({ name }) => name),
    }),
  );
}
