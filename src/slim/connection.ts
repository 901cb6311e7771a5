// One gRPC stream to a node, from its negotiation to its end.
import { createPublicKey, diffieHellman, generateKeyPairSync, randomUUID, X509Certificate } from "node:crypto";
import { type ChannelCredentials, Client, type ClientDuplexStream, credentials } from "@grpc/grpc-js";
import { ignore } from "../core/async.js";
import { view } from "../core/bytes.js";
import { ConclaveError } from "../core/errors.js";
import { LinkConnectionType, Message, type SLIMHeader } from "./generated/dataplane.js";
import { LinkKey } from "./header.js";
import type { SlimAgentOptions } from "./types.js";

/** The release whose protocol this is. Nodes require a semantic version here, and compare it with nothing. */
export const SLIM_VERSION = "2.0.0-alpha.8";
const METHOD = "/dataplane.proto.v1.DataPlaneService/OpenChannel";
/** Past this many unwritten bytes, frames are dropped as a congested node would drop them, and are sent again. */
const MAX_BACKLOG_BYTES = 64 * 1024 * 1024;

export interface NodeTarget {
  /** For messages. */
  readonly url: string;
  readonly target: string;
  readonly credentials: ChannelCredentials;
}

export function parseNode(node: unknown, tls: SlimAgentOptions["tls"]): NodeTarget {
  const url = typeof node === "string" ? node.trim() : "";
  const local = /^unix:\/\/\/./.test(url);
  const parsed = !local && URL.canParse(url) ? new URL(url) : undefined;
  const secure = parsed?.protocol === "https:";
  if (!local && !(parsed && (secure || parsed.protocol === "http:") && parsed.href === `${parsed.origin}/`)) {
    throw new ConclaveError("invalid_argument", "node must be http://HOST:PORT, https://HOST:PORT or unix:///PATH.");
  }
  if (tls && !secure) throw new ConclaveError("invalid_argument", "tls needs a node whose address is https://.");
  const target = parsed ? `dns:${parsed.hostname}:${parsed.port || (secure ? 443 : 80)}` : url;
  if (!secure) return { url, target, credentials: credentials.createInsecure() };
  return { url, target, credentials: credentials.createSsl(tls ? authorityOf(tls) : null) };
}

/** Node's TLS passes over text that holds no certificate, and would then trust nobody without saying why. */
function authorityOf({ ca }: NonNullable<SlimAgentOptions["tls"]>): Buffer {
  try {
    const pem = Buffer.from(ca);
    new X509Certificate(pem);
    return pem;
  } catch (cause) {
    throw new ConclaveError("invalid_argument", "tls.ca must be a certificate as PEM text, not a path.", { cause });
  }
}

function decode(bytes: Uint8Array): Message | undefined {
  try {
    return Message.decode(bytes);
  } catch {
    return undefined;
  }
}

export class Connection {
  readonly #client: Client;
  readonly #stream: ClientDuplexStream<Uint8Array, Uint8Array>;
  readonly #frames: AsyncIterator<Uint8Array>;
  #key: LinkKey | undefined;
  #backlogBytes = 0;

  constructor(node: NodeTarget) {
    // A client for each attempt, because a shared one would add gRPC's backoff to ours.
    this.#client = new Client(node.target, node.credentials, {
      "grpc.use_local_subchannel_pool": 1,
      "grpc.enable_retries": 0,
      "grpc.enable_channelz": 0,
      "grpc.keepalive_time_ms": 30_000,
      "grpc.max_receive_message_length": 5 * 1024 * 1024,
    });
    this.#stream = this.#client.makeBidiStreamRequest<Uint8Array, Uint8Array>(METHOD, view, (bytes) => bytes);
    this.#stream.on("error", ignore);
    this.#frames = this.#stream[Symbol.asyncIterator]();
  }

  /** Agrees on the key for header MACs. Neither side is authenticated by this: that is what TLS is for. */
  async negotiate(): Promise<void> {
    const { publicKey, privateKey } = generateKeyPairSync("x25519");
    const linkId = randomUUID();
    const value = {
      linkId,
      slimVersion: SLIM_VERSION,
      isReply: false,
      linkEcdhPublicKey: publicKey.export({ type: "spki", format: "der" }).subarray(-32),
      connectionType: LinkConnectionType.EDGE,
      nodeId: `node-${randomUUID()}`,
      deploymentName: "",
    };
    this.#write({ $case: "link", value: { linkType: { $case: "linkNegotiation", value } } }, {});
    const answer = (await this.next())?.messageType;
    const reply = answer?.$case === "link" ? answer.value.linkType?.value : undefined;
    if (!reply?.isReply || reply.linkId !== linkId || reply.linkEcdhPublicKey.length !== 32) {
      throw new Error("it did not negotiate a link key");
    }
    const jwk = { kty: "OKP", crv: "X25519", x: view(reply.linkEcdhPublicKey).toString("base64url") };
    const theirs = createPublicKey({ key: jwk, format: "jwk" });
    this.#key = new LinkKey(diffieHellman({ privateKey, publicKey: theirs }), linkId);
  }

  /** The next frame, or `undefined` for one that cannot be decoded. Rejects when the stream has ended. */
  async next(): Promise<Message | undefined> {
    const { done, value } = await this.#frames.next();
    if (done) throw new Error("it ended the stream");
    return decode(value);
  }

  accepts(header: SLIMHeader): boolean {
    return this.#key?.accepts(header) ?? false;
  }

  /** Sends a frame that has a header, with its MAC. */
  send(body: RoutedBody, metadata: Record<string, string> = {}): void {
    const { header } = body.value;
    if (!this.#key || !header || this.#backlogBytes > MAX_BACKLOG_BYTES) return;
    header.headerMac = this.#key.mac(header);
    this.#write(body, metadata);
  }

  #write(messageType: Message["messageType"], metadata: Record<string, string>): void {
    const bytes = Message.encode({ messageType, metadata }).finish();
    this.#backlogBytes += bytes.length;
    this.#stream.write(bytes, () => {
      this.#backlogBytes -= bytes.length;
    });
  }

  close(): void {
    this.#key = undefined;
    this.#stream.cancel();
    this.#client.close();
  }
}

type RoutedBody = Extract<Message["messageType"], { $case: "publish" | "subscribe" | "unsubscribe" }>;
