// The serving end of `mcp serve` and `expose`: an agent with a store of its own, and its listener.
import { hex, utf8 } from "../../core/bytes.js";
import { sha256 } from "../../core/crypto.js";
import { ConclaveError, hasCode } from "../../core/errors.js";
import { type Listener, parseToken } from "../../index.js";
import { type AgentCommandOptions, givenName, openAgent } from "../agent-options.js";
import { withCure } from "../failure.js";
import { stopSignal } from "../lifetime.js";
import { note } from "../output.js";
import { servedToken } from "./served-token.js";

export type ServingOptions = AgentCommandOptions & {
  service: string;
  allow?: string[];
  ttl: number;
  newToken?: boolean;
};

interface Served {
  /** Begins the name of the store's folder, and is the middle part of the default name. */
  kind: "mcp" | "http";
  /** The last part of the default name. */
  label: string;
  /** What tells this server from any other. */
  identity: string[];
}

interface Serving {
  name: string;
  listener: Listener;
  token: string;
  /** Tells the user who serves, and for how long the token opens `what`. */
  announce(what: string): void;
}

/** The items of a repeatable option with commas. An empty list must not pass for no list, which allows everything. */
export function patternsOf(given: string[], flag: string): string[] {
  const all = given.flatMap((list) => list.split(",")).map((pattern) => pattern.trim());
  if (all.includes("")) throw new ConclaveError("invalid_argument", `${flag} was given an empty name. Fill it in.`);
  return all;
}

export async function startServing(options: ServingOptions, { kind, label, identity }: Served): Promise<Serving> {
  const { service } = options;
  const allow = options.allow && patternsOf(options.allow, "--allow");
  // A token must not come to open another server than the one that it was made for, unless --name says that they are
  // one. This hash names a folder, so changing it would end the tokens that people hold.
  const subject = [givenName(options), service, ...(options.name === undefined ? identity : [])];
  const store = { sub: `${kind}-${hex(sha256(utf8(JSON.stringify(subject)))).slice(0, 24)}` };
  const agent = await openAgent(options, { store, defaultName: `local/${kind}/${label}` }).catch((error: unknown) => {
    throw hasCode(error, "locked") ? withCure(error, "To serve it twice, give each a --name of its own.") : error;
  });
  const listener = await agent.listen({ service, allow, signal: stopSignal() });
  const token = await servedToken({ agent, listener, store }, options, options.ttl);
  const until = new Date(parseToken(token).expiresAt).toISOString().slice(0, 16).replace("T", " ");
  const announce = (what: string): void =>
    note(`Serving as ${agent.name}. Whoever has the token can use ${what} until ${until} UTC.`);
  return { name: agent.name, listener, token, announce };
}
