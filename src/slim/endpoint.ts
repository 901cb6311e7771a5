// Turns commands and data into frames and back. A command leaves this file only if its sender's signature holds.
import { randomInt } from "node:crypto";
import { EMPTY } from "../core/bytes.js";
import { ConclaveError } from "../core/errors.js";
import { type KeyPair, keyId } from "../core/keys.js";
import { quoted } from "../core/text.js";
import { type Address, nameOf, readAddress } from "./address.js";
import { Recent, Serial } from "./collections.js";
import {
  type CommandPayload,
  type Content,
  type Publish,
  type SessionHeader,
  SessionMessageType,
  type SessionType,
  type SLIMHeader,
} from "./generated/dataplane.js";
import { integrityData, signHeader, verifyHeader } from "./header.js";
import { headerOf, type Link } from "./link.js";
import { type Tokens, vouchesFor } from "./tokens.js";

export type Command = NonNullable<CommandPayload["commandPayloadType"]>;
export type CommandOf<Case extends Command["$case"]> = Extract<Command, { $case: Case }>["value"];

const COMMAND_TYPES: Record<Command["$case"], SessionMessageType> = {
  discoveryRequest: SessionMessageType.DISCOVERY_REQUEST,
  discoveryReply: SessionMessageType.DISCOVERY_REPLY,
  joinRequest: SessionMessageType.JOIN_REQUEST,
  joinReply: SessionMessageType.JOIN_REPLY,
  leaveRequest: SessionMessageType.LEAVE_REQUEST,
  leaveReply: SessionMessageType.LEAVE_REPLY,
  groupUpdate: SessionMessageType.GROUP_UPDATE,
  groupWelcome: SessionMessageType.GROUP_WELCOME,
  groupClose: SessionMessageType.GROUP_CLOSE,
  groupProposal: SessionMessageType.GROUP_PROPOSAL,
  groupAck: SessionMessageType.GROUP_ACK,
  groupNack: SessionMessageType.GROUP_NACK,
  heartbeat: SessionMessageType.HEARTBEAT,
  updateParticipantState: SessionMessageType.UPDATE_PARTICIPANT_STATE,
  rejoinRequest: SessionMessageType.REJOIN_REQUEST,
  rejoinReply: SessionMessageType.REJOIN_REPLY,
};
/** The commands that would do harm if they were obeyed twice. */
const ONCE_ONLY = new Set(["joinRequest", "leaveRequest", "updateParticipantState", "rejoinRequest"]);
const ALL_SUBSCRIBERS = 256;

export const ACK: Command = { $case: "groupAck", value: {} };
export const NACK: Command = { $case: "groupNack", value: {} };
export const LEAVE_REPLY: Command = { $case: "leaveReply", value: {} };

interface Position {
  readonly sessionType: SessionType;
  readonly sessionId: number;
  readonly messageId: number;
}

export interface Route extends Position {
  readonly to: Address;
  /** Default: this agent's own address. */
  readonly from?: Address;
  /** To every subscriber of `to`, and not to one. */
  readonly broadcast?: boolean;
  readonly metadata?: Record<string, string>;
}

export interface Data {
  readonly type: SessionMessageType;
  readonly payloadType?: string;
  /** Makes the content, given the bytes that it must authenticate. */
  readonly seal?: (authenticatedData: Uint8Array) => Promise<Uint8Array>;
  readonly error?: true;
}

interface Frame extends Position {
  readonly source: Address;
  /** The name, without its id. */
  readonly destination: string;
  readonly metadata: Record<string, string>;
}

/** Nothing in it is authentic before its blob has been decrypted with `authenticatedData`. */
export interface DataFrame extends Frame {
  readonly type: SessionMessageType;
  readonly payloadType: string;
  readonly blob: Uint8Array;
  readonly authenticatedData: Uint8Array;
}

export interface Signer {
  /** The fingerprint of its key. */
  readonly id: string;
  readonly subject: string;
}

/** The signature covers the kind of command and not its payload: only the MLS objects in that can be trusted. */
export interface ControlFrame extends Frame {
  readonly command: Command;
  readonly signer: Signer;
  /** A retransmission or a replay of a command that may count only once. */
  readonly repeated: boolean;
}

/** Official clients drop a control message whose id is 0. */
export function randomMessageId(): number {
  return randomInt(1, 2 ** 32 - 1);
}

export function refusal(
  code: "untrusted" | "not_permitted" | "invalid_argument",
  from: string,
  why: string,
): ConclaveError {
  return new ConclaveError(code, `A SLIM message from ${quoted(from)} was refused: ${why}.`);
}

/** This agent, as its sessions see it. */
export class Endpoint {
  readonly address: Address;
  readonly keys: KeyPair;
  readonly id: string;
  readonly tokens: Tokens;
  readonly link: Link;
  readonly warn: (warning: ConclaveError) => void;
  /** Frames leave in the order of the calls, although tokens and encryption are asynchronous. */
  readonly #sending = new Serial();
  readonly #obeyed = new Recent<string>(10_000);

  constructor(parts: Pick<Endpoint, "address" | "keys" | "tokens" | "link" | "warn">) {
    this.address = parts.address;
    this.keys = parts.keys;
    this.id = keyId(parts.keys.publicKey);
    this.tokens = parts.tokens;
    this.link = parts.link;
    this.warn = parts.warn;
  }

  sendCommand(route: Route, command: Command): Promise<void> {
    return this.#send(route, COMMAND_TYPES[command.$case], async (header, session) => {
      header.e2eHeaderSig = signHeader(this.keys, integrityData(header, session, ""));
      return { contentType: { $case: "commandPayload", value: { commandPayloadType: command } } };
    });
  }

  reply({ sessionType, sessionId, messageId, source }: ControlFrame, command: Command): Promise<void> {
    return this.sendCommand({ sessionType, sessionId, messageId, to: source }, command);
  }

  sendData(route: Route, { type, payloadType = "", seal, error }: Data): Promise<void> {
    return this.#send(route, type, async (header, session) => {
      header.error = error;
      const blob = seal ? await seal(integrityData(header, session, payloadType)) : EMPTY;
      return { contentType: { $case: "appPayload", value: { payloadType, blob } } };
    });
  }

  /** Resolves once every frame so far has been handed to the link. */
  flushed(): Promise<void> {
    return this.#sending.run(async () => {});
  }

  /** Never rejects: a frame that cannot be made is a lost frame. */
  #send(
    { sessionType, sessionId, messageId, from = this.address, to, broadcast, metadata }: Route,
    sessionMessageType: SessionMessageType,
    contentOf: (header: SLIMHeader, session: SessionHeader) => Promise<Content>,
  ): Promise<void> {
    const job = async (): Promise<void> => {
      const header = headerOf(from, to, await this.tokens.issue(), broadcast ? ALL_SUBSCRIBERS : 1);
      const session = { sessionType, sessionMessageType, sessionId, messageId };
      this.link.publish({ header, session, msg: await contentOf(header, session) }, metadata);
    };
    return this.#sending.run(job).catch((cause) => {
      this.warn(new ConclaveError("unavailable", `A SLIM message to ${quoted(to.name)} was not sent.`, { cause }));
    });
  }

  /** Rejects with the reason for refusing the frame. */
  async read({ header, session, msg }: Publish, metadata: Record<string, string>): Promise<DataFrame | ControlFrame> {
    const source = readAddress(header?.source);
    const content = msg?.contentType;
    if (!header || !source || !session || !content) {
      throw refusal("invalid_argument", nameOf(header?.source), "it lacks a valid name, a session or content");
    }
    const { sessionMessageType: type, ...position } = session;
    const frame = { ...position, source, destination: nameOf(header.destination), metadata };
    if (content.$case === "appPayload") {
      const authenticatedData = integrityData(header, session, content.value.payloadType);
      return { ...frame, ...content.value, type, authenticatedData };
    }
    const command = content.value.commandPayloadType;
    if (!command || COMMAND_TYPES[command.$case] !== type) {
      throw refusal("invalid_argument", source.name, "its command is not the one that its header names");
    }
    const signer = await this.#authenticate(source, header, session);
    const mark = `${signer.id}/${session.sessionId}/${type}/${session.messageId}`;
    return { ...frame, command, signer, repeated: ONCE_ONLY.has(command.$case) && !this.#obeyed.add(mark) };
  }

  async #authenticate({ name }: Address, header: SLIMHeader, session: SessionHeader): Promise<Signer> {
    const { subject, publicKey } = await this.tokens.verify(header.identity).catch((error: Error) => {
      throw refusal("untrusted", name, error.message);
    });
    if (!verifyHeader(publicKey, integrityData(header, session, ""), header.e2eHeaderSig)) {
      throw refusal("untrusted", name, "its header is not signed by the key in its token");
    }
    if (vouchesFor(subject, name) === "other") throw refusal("untrusted", name, `its token is for ${quoted(subject)}`);
    return { id: keyId(publicKey), subject };
  }
}
