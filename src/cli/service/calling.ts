// The calling end of `mcp connect` and `forward`: an agent that keeps nothing, and what it is to dial.
import { ConclaveError } from "../../core/errors.js";
import { parseName } from "../../core/names.js";
import { type Agent, parseToken } from "../../index.js";
import { type AgentCommandOptions, openAgent } from "../agent-options.js";
import { readToken, type TokenOptions } from "../arguments.js";

export type CallingOptions = AgentCommandOptions & TokenOptions & { service?: string; timeout: number };

interface Calling {
  agent: Agent;
  /** A name or a token. */
  target: string;
  dialOptions: { service: string | undefined; timeoutMs: number };
}

/** Checks the target before anything is connected, and gives the relay if it is a token. */
function relayOf(target: string, servingCommand: string): string | undefined {
  if (target.includes("/") && !target.includes("cnv_")) return void parseName(target);
  const { kind, relay } = parseToken(target);
  if (kind === "service") return relay;
  throw new ConclaveError("invalid_token", `This token is for a channel. Use the one that "${servingCommand}" prints.`);
}

/** `servingCommand` is the command that prints the right kind of token. */
export async function startCalling(
  argument: string | undefined,
  options: CallingOptions,
  servingCommand: string,
): Promise<Calling> {
  const target = readToken(argument, options);
  const agent = await openAgent(options, { store: "memory", relay: relayOf(target, servingCommand) });
  return { agent, target, dialOptions: { service: options.service, timeoutMs: options.timeout * 1000 } };
}
