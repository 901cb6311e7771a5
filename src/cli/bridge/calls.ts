import { type CallProtocol, type GatewayOptions, gateway } from "../../bridge/index.js";
import { ConclaveError } from "../../core/errors.js";
import { parseName } from "../../core/names.js";
import { parseToken } from "../../index.js";
import { givenName, openAgent } from "../agent-options.js";
import { splitList } from "../identity-options.js";
import { atExit, stopSignal, untilStopped } from "../lifetime.js";
import { note, print } from "../output.js";
import { servedToken } from "../service/served-token.js";
import { checkSlimSides } from "../slim/bridge-side.js";
import { agentOptionsFor, type BridgeCommandOptions, isToken, sideValue, storeFor } from "./sides.js";

const DEFAULT_TTL_SECONDS = 30 * 24 * 3600;

function targetProtocol({ serve, toProtocol }: BridgeCommandOptions): CallProtocol {
  const others = (["a2a", "acp", "mcp"] as const).filter((protocol) => protocol !== serve);
  const protocol = others.find((each) => each === toProtocol);
  if (protocol) return protocol;
  throw new ConclaveError("invalid_argument", `With --serve ${serve}, --to-protocol must be ${others.join(" or ")}.`);
}

/** `subject` is what a caller's token is good for: it must not come to open another target. */
async function openTarget(options: BridgeCommandOptions): Promise<{ to: GatewayOptions["to"]; subject: unknown[] }> {
  const protocol = targetProtocol(options);
  const target = sideValue("to", options);
  const subject = [protocol, target, options.toService];
  if (/^https?:\/\//i.test(target)) return { to: { protocol, url: target }, subject };
  const token = isToken(target) ? parseToken(target) : undefined;
  if (token?.kind === "channel") {
    throw new ConclaveError("invalid_token", "The token of --to is for a channel. Bridge it with --from, not --serve.");
  }
  if (!token) parseName(target, "target of --to");
  const how = {
    store: storeFor("to", options.serve, options.service, givenName(options), ...subject),
    relay: token?.relay,
  };
  const agent = await openAgent(agentOptionsFor("to", options), how);
  return { to: { protocol, agent, target, service: options.toService }, subject };
}

export async function bridgeCalls(options: BridgeCommandOptions): Promise<void> {
  const { service, ttl: ttlSeconds = DEFAULT_TTL_SECONDS } = options;
  const protocol = options.serve as CallProtocol;
  const allow = options.allow === undefined ? undefined : splitList(options.allow);
  if (allow?.length === 0) throw new ConclaveError("invalid_argument", "--allow was given no name. Fill it in.");
  checkSlimSides(0, options);
  const signal = stopSignal();
  const { to, subject } = await openTarget(options);
  const store = storeFor("from", protocol, service, givenName(options), ...subject);
  const agent = await openAgent(agentOptionsFor("from", options), { store, defaultName: `local/bridge/${protocol}` });
  const listener = await agent.listen({ service, allow, signal });
  const running = await gateway({ from: { protocol, listener }, to, timeoutMs: options.timeout * 1000, signal });
  atExit(() => running.close());

  const token = await servedToken({ agent, listener, store }, options, ttlSeconds);
  print({ token, skills: running.skills }, token);
  note(`Serving ${protocol} as ${agent.name}. Whoever has the token can call: ${running.skills.join(", ")}.`);
  await untilStopped();
}
