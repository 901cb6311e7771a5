import { ConclaveError } from "../../core/errors.js";
import { parseName } from "../../core/names.js";
import { parseToken } from "../../index.js";
import {
  type AgentCommandOptions,
  atExit,
  openAgent,
  readToken,
  stopSignal,
  type TokenOptions,
  untilStopped,
} from "../agent-options.js";
import { print, warn } from "../output.js";
import { serveOverHttp } from "./http-front.js";
import type { Dial } from "./remote.js";
import { serveOverStdio } from "./stdio-front.js";

export type ConnectOptions = AgentCommandOptions & TokenOptions & { http?: number; service?: string; timeout: number };

/** Checks the target before anything is connected, and gives the relay if it is a token. */
function relayOf(target: string): string | undefined {
  if (target.includes("/") && !target.includes("cnv_")) return void parseName(target);
  const { kind, relay } = parseToken(target);
  if (kind === "service") return relay;
  throw new ConclaveError(
    "invalid_token",
    'This token is for a channel. Use the one that "conclave mcp serve" prints.',
  );
}

export async function connect(argument: string | undefined, options: ConnectOptions): Promise<void> {
  const target = readToken(argument, options);
  const agent = await openAgent(options, { store: "memory", relay: relayOf(target) });
  const dial: Dial = (signal) =>
    agent.dial(target, { service: options.service, timeoutMs: options.timeout * 1000, signal });
  const warning = ({ message }: ConclaveError): void => warn(message);

  if (options.http === undefined) {
    return serveOverStdio(dial, { input: process.stdin, output: process.stdout, signal: stopSignal(), warning });
  }
  const { url, close } = await serveOverHttp(dial, { port: options.http, warning });
  atExit(close);
  print({ url }, url);
  await untilStopped();
}
