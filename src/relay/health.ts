// The standard service grpc.health.v1.Health, whose two messages have one field each.
import { BinaryReader } from "@bufbuild/protobuf/wire";
import {
  type Server,
  type ServerUnaryCall,
  type ServerWritableStream,
  type sendUnaryData,
  status,
} from "@grpc/grpc-js";

const SERVING = 1;
const NOT_SERVING = 2;
const SERVICE_UNKNOWN = 3;
const SERVICES = ["", "conclave.v1.Relay"];
/** Watching needs no credentials. */
const MAX_WATCHERS = 1000;

const encodeStatus = (value: number): Buffer => Buffer.from([0x08, value]);

function decodeService(bytes: Buffer): { service: string } {
  const reader = new BinaryReader(bytes);
  return { service: bytes.length > 0 && reader.tag()[0] === 1 ? reader.string() : "" };
}

type Watcher = ServerWritableStream<{ service: string }, number>;

export class Health {
  readonly #serving: () => boolean;
  /** With the status that each was last told. */
  readonly #watchers = new Map<Watcher, number | undefined>();

  constructor(server: Server, serving: () => boolean) {
    this.#serving = serving;
    server.register("/grpc.health.v1.Health/Check", this.#check, encodeStatus, decodeService, "unary");
    server.register("/grpc.health.v1.Health/Watch", this.#watch, encodeStatus, decodeService, "serverStream");
  }

  /** Tells the watchers of a change. */
  update(): void {
    for (const watcher of this.#watchers.keys()) this.#tell(watcher);
  }

  close(): void {
    this.update();
    for (const watcher of this.#watchers.keys()) watcher.end();
    this.#watchers.clear();
  }

  #statusOf(service: string): number {
    if (!SERVICES.includes(service)) return SERVICE_UNKNOWN;
    return this.#serving() ? SERVING : NOT_SERVING;
  }

  #tell(watcher: Watcher): void {
    const now = this.#statusOf(watcher.request.service);
    if (now !== this.#watchers.get(watcher)) watcher.write(now);
    this.#watchers.set(watcher, now);
  }

  readonly #check = (call: ServerUnaryCall<{ service: string }, number>, answer: sendUnaryData<number>): void => {
    const now = this.#statusOf(call.request.service);
    if (now === SERVICE_UNKNOWN) answer({ code: status.NOT_FOUND, details: "The relay has no such service." });
    else answer(null, now);
  };

  readonly #watch = (watcher: Watcher): void => {
    if (this.#watchers.size >= MAX_WATCHERS) {
      watcher.emit("error", { code: status.RESOURCE_EXHAUSTED, details: "Too many are watching. Use Check." });
      return;
    }
    watcher.on("cancelled", () => this.#watchers.delete(watcher));
    this.#tell(watcher);
  };
}
