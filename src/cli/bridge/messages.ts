import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { type BridgeOptions, bridge } from "../../bridge/index.js";
import { deferred } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { parseName } from "../../core/names.js";
import { type Conversation, parseToken } from "../../index.js";
import { folderOf, openAgent } from "../agent-options.js";
import { homeOf } from "../home.js";
import { stopSignal, untilStopped } from "../lifetime.js";
import { noteIfSlow, print, warn } from "../output.js";
import { checkSlimSides, connectSlimSide, slimGroupName } from "../slim/bridge-side.js";
import { agentOptionsFor, type BridgeCommandOptions, isToken, type SideName, sideValue, storeFor } from "./sides.js";

/** What `--from` or `--to` stands for. */
interface Side {
  side: SideName;
  /** The channel's name. */
  name: string;
  token?: string;
  relay?: string;
  slim?: boolean;
}

const GATEWAY_ONLY = ["service", "toService", "allow", "ttl", "newToken"] as const;
const TRANSLATED = ["a2a", "acp", "mcp", "map", "slim", "raw"];

function parseSide(side: SideName, options: BridgeCommandOptions): Side {
  const value = sideValue(side, options);
  const group = slimGroupName(value);
  if (group) return { side, name: group, slim: true };
  if (!isToken(value)) return { side, name: parseName(value, `channel of --${side}`) };
  const { kind, name, relay } = parseToken(value);
  if (kind === "channel") return { side, name, token: value, relay };
  throw new ConclaveError("invalid_token", `The token of --${side} is for a service. Bridge calls to it with --serve.`);
}

/** Opens one side. `identity` tells this bridge from others, so that it finds its own stores again. */
async function openSide(given: Side, identity: unknown[], options: BridgeCommandOptions): Promise<Conversation> {
  const { side, name, token, relay } = given;
  const agent = await openAgent(agentOptionsFor(side, options), {
    store: storeFor(side, ...identity),
    relay,
    defaultName: `local/bridge/${randomBytes(4).toString("hex")}`,
  });
  if (token) {
    // A side that is only written would otherwise store every message of its channel.
    const receive = side === "from" || options.bothWays === true;
    const joining = agent.join(token, { receive, timeoutMs: options.timeout * 1000, signal: stopSignal() });
    return noteIfSlow(`Waiting for a moderator of ${name} to come online…`, joining);
  }
  const channel = agent.channel(name);
  if (channel) return channel;
  const cure = `Give --${side} a token from "conclave invite". Other channels or protocols make it another bridge.`;
  throw new ConclaveError("not_found", `This bridge has not joined ${name}. ${cure}`);
}

/** One token on both sides means one seat in one channel. Such a bridge never makes a store for its second side. */
function isOneSeat(from: Side, to: Side, identity: unknown[], options: BridgeCommandOptions): boolean {
  if (from.token || to.token) return from.token === to.token;
  return from.name === to.name && !existsSync(folderOf(homeOf(options), storeFor("to", ...identity)) as string);
}

async function openSides(
  from: Side,
  to: Side,
  identity: unknown[],
  options: BridgeCommandOptions,
): Promise<[Conversation, Conversation]> {
  const slim = [from, to].filter((side) => side.slim);
  checkSlimSides(slim.length, options);
  if (slim[0]) {
    const { side, name } = slim[0];
    const how = {
      protocol: options[`${side}Protocol`],
      read: side === "from" || options.bothWays === true,
      timeoutMs: options.timeout * 1000,
    };
    // Connecting comes before a token is spent. Entering comes last, because SLIM does not resend what was acknowledged.
    const enter = await connectSlimSide(name, how, options);
    const other = await openSide(from.slim ? to : from, identity, options);
    return from.slim ? [await enter(), other] : [other, await enter()];
  }
  const oneSeat = isOneSeat(from, to, identity, options);
  if (oneSeat && (options.toProtocol ?? options.fromProtocol) === options.fromProtocol) {
    throw new ConclaveError("invalid_argument", "Within one channel, give a --to-protocol other than --from-protocol.");
  }
  const source = await openSide(from, identity, options);
  return [source, oneSeat ? source : await openSide(to, identity, options)];
}

/** Refuses before any token is spent. */
function checkOptions(options: BridgeCommandOptions): void {
  if (GATEWAY_ONLY.some((key) => options[key] !== undefined)) {
    throw new ConclaveError(
      "invalid_argument",
      "--service, --to-service, --allow, --ttl and --new-token need --serve.",
    );
  }
  const { fromProtocol, toProtocol, bothWays } = options;
  const translates = fromProtocol !== toProtocol && (toProtocol !== undefined || bothWays);
  if (translates && ![fromProtocol, toProtocol].every((tag) => tag === undefined || TRANSLATED.includes(tag))) {
    throw new ConclaveError(
      "invalid_argument",
      `A bridge translates among ${TRANSLATED.join(", ")}. Name two of them.`,
    );
  }
}

async function runUntilStopped(sides: BridgeOptions): Promise<void> {
  const ended = deferred();
  const running = bridge(sides)
    .on("warning", (warning) => warn(warning.message))
    .on("closed", () => ended.resolve());
  await Promise.race([untilStopped(), ended.promise]);
  await running.close();
  if (stopSignal().aborted) return;
  throw new ConclaveError("closed", "The bridge is no longer in one of its channels. Give it a new token.");
}

export async function bridgeMessages(options: BridgeCommandOptions): Promise<void> {
  checkOptions(options);
  const { fromProtocol, toProtocol, bothWays = false } = options;
  const [from, to] = [parseSide("from", options), parseSide("to", options)];
  const identity = [from.name, to.name, fromProtocol, toProtocol, bothWays];
  const [source, target] = await openSides(from, to, identity, options);
  const running = runUntilStopped({
    from: { channel: source, protocol: fromProtocol },
    to: { channel: target, protocol: toProtocol },
    bothWays,
  });
  print({ from: from.name, to: to.name, bothWays }, `Bridging ${from.name} ${bothWays ? "and" : "to"} ${to.name}.`);
  await running;
}
