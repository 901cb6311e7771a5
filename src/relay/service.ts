import type { Server } from "@grpc/grpc-js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import { ClientFrame, ServerFrame } from "../core/generated/relay.js";
import { WireWriter } from "../core/wire-writer.js";
import { LINK_PATH, MAX_FRAME_ITEMS } from "../transport/grpc/protocol.js";
import type { Gate } from "./auth/gate.js";
import type { Grant } from "./auth/grant.js";
import type { Context } from "./context.js";
import { endCall, type LinkCall, Peer, type Received, stopping } from "./peer.js";
import { type Limits, Tenants } from "./tenants.js";

/** A short outage is waited out. After a longer one, the clients may do better at another relay. */
const MAX_REVIEWS_WITHOUT_STORE = 5;

/** grpc-js asks of the result only `byteLength` and `copy`, so the writer can stand in for it and save one copy. */
function serialize(frame: ServerFrame): Buffer {
  const writer = new WireWriter();
  ServerFrame.encode(frame, writer);
  return writer as unknown as Buffer;
}

/** Items are counted here, because frames queue once they are decoded, and an empty record is two bytes on the wire. */
function deserialize(bytes: Buffer): Received {
  try {
    const frame = ClientFrame.decode(bytes);
    let records = 0;
    for (const { body } of frame.requests) if (body?.$case === "append") records += body.value.records.length;
    if (Math.max(frame.requests.length, records) <= MAX_FRAME_ITEMS) return frame;
    return `a frame holds more than ${MAX_FRAME_ITEMS} requests or records`;
  } catch {
    return "a frame could not be decoded";
  }
}

/** The `conclave.v1.Relay` service: admits links, and keeps the list of them. */
export class RelayService {
  readonly #context: Context;
  readonly #gate: Gate;
  readonly #tenants: Tenants;
  readonly #peers = new Map<Peer, Grant>();
  #draining = false;
  #reviewsWithoutStore = 0;

  constructor(server: Server, context: Context, gate: Gate, limits: Limits) {
    this.#context = context;
    this.#gate = gate;
    this.#tenants = new Tenants(limits);
    server.register(LINK_PATH, (call: LinkCall) => void this.#admit(call), serialize, deserialize, "bidi");
  }

  get serving(): boolean {
    return !this.#draining && this.#context.backend.healthy();
  }

  /** Ends the links whose credentials no longer hold, and all of them once the store has been out of reach for a while. */
  review(): void {
    this.#tenants.forgetIdle();
    this.#reviewsWithoutStore = this.#context.backend.reachable() ? 0 : this.#reviewsWithoutStore + 1;
    if (this.#reviewsWithoutStore > MAX_REVIEWS_WITHOUT_STORE) {
      for (const peer of this.#peers.keys()) peer.end(storeLost());
    }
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
      const grant = await this.#gate.admit(call);
      if (call.cancelled) return;
      if (this.#draining) throw stopping();
      if (!backend.reachable()) throw storeLost();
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
    const reason = error.cause instanceof ConclaveError ? error.cause.message : undefined;
    this.#context.logger.warn({ ...fields, code: error.code, reason }, error.message);
    return error;
  }
}

function storeLost(): ConclaveError {
  return new ConclaveError("unavailable", "The relay has lost its connection to NATS.");
}
