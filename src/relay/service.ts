import type { Server } from "@grpc/grpc-js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import { ClientFrame, ServerFrame } from "../core/generated/relay.js";
import { FrameWriter } from "../transport/grpc/frame-writer.js";
import { LINK_PATH } from "../transport/grpc/protocol.js";
import type { Context } from "./context.js";
import { endCall, type LinkCall, Peer } from "./peer.js";
import { type Limits, Tenants } from "./tenants.js";

/** The result of checking a client's credentials. */
export interface Grant {
  /** Whom limits are counted against. */
  readonly principal: string;
  /** Throws `unauthenticated` once the credentials have expired or been revoked. */
  check(): void;
}

export type Authenticate = (call: LinkCall) => Promise<Grant>;

function serialize(frame: ServerFrame): Buffer {
  const writer = new FrameWriter();
  ServerFrame.encode(frame, writer);
  return writer.finish();
}

function deserialize(bytes: Buffer): { frame: ClientFrame | undefined } {
  try {
    return { frame: ClientFrame.decode(bytes) };
  } catch {
    return { frame: undefined };
  }
}

/** The `conclave.v1.Relay` service: admits links, and keeps the list of them. */
export class RelayService {
  readonly #context: Context;
  readonly #authenticate: Authenticate;
  readonly #tenants: Tenants;
  readonly #peers = new Map<Peer, Grant>();
  #draining = false;

  constructor(server: Server, context: Context, authenticate: Authenticate, limits: Limits) {
    this.#context = context;
    this.#authenticate = authenticate;
    this.#tenants = new Tenants(limits);
    server.register(LINK_PATH, (call: LinkCall) => void this.#admit(call), serialize, deserialize, "bidi");
  }

  get serving(): boolean {
    return !this.#draining && this.#context.backend.healthy();
  }

  /** Ends the links whose credentials no longer hold. */
  review(): void {
    this.#tenants.forgetIdle();
    for (const [peer, grant] of this.#peers) {
      try {
        grant.check();
      } catch (error) {
        peer.end(this.#refused(error, { principal: grant.principal }));
      }
    }
  }

  /** Answers the requests under way, for at most `timeoutMs`, and ends every link. */
  async drain(timeoutMs: number): Promise<void> {
    this.#draining = true;
    const peers = [...this.#peers.keys()];
    const timer = setTimeout(() => {
      for (const peer of peers) peer.end(stopping());
    }, timeoutMs);
    for (const peer of peers) peer.drain();
    await Promise.all(peers.map(({ ended }) => ended.promise));
    clearTimeout(timer);
  }

  async #admit(call: LinkCall): Promise<void> {
    const { stats, logger, backend } = this.#context;
    const address = call.getPeer();
    try {
      const grant = await this.#authenticate(call);
      if (call.cancelled) return;
      if (this.#draining) throw stopping();
      if (!backend.reachable()) throw new ConclaveError("unavailable", "The relay has lost its connection to NATS.");
      const fields = { principal: grant.principal, address };
      const peer = new Peer(call, this.#tenants.connect(grant.principal), this.#context);
      this.#peers.set(peer, grant);
      stats.connections++;
      logger.debug(fields, "A client connected.");
      await peer.ended.promise;
      this.#peers.delete(peer);
      stats.connections--;
      logger.debug(fields, "A client disconnected.");
    } catch (error) {
      endCall(call, this.#refused(error, { address }));
    }
  }

  #refused(cause: unknown, fields: object): ConclaveError {
    const error = asConclaveError(cause, "unavailable", "The relay could not check the credentials.");
    this.#context.stats.refused(error.code);
    this.#context.logger.warn({ ...fields, code: error.code }, error.message);
    return error;
  }
}

function stopping(): ConclaveError {
  return new ConclaveError("unavailable", "The relay is stopping.");
}
