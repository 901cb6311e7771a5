// The two sides of `conclave bridge`. Each is an agent of its own, because each may be on another network.
import { type Command, Option } from "commander";
import { hex, utf8 } from "../../core/bytes.js";
import { sha256 } from "../../core/crypto.js";
import { ConclaveError } from "../../core/errors.js";
import type { AgentCommandOptions } from "../agent-options.js";
import { readSecretFile } from "../arguments.js";
import type { SlimSideOptions } from "../slim/bridge-side.js";

export type SideName = "from" | "to";

type CommonOptions = AgentCommandOptions & SlimSideOptions;

export type BridgeCommandOptions = CommonOptions & {
  from?: string;
  to?: string;
  fromFile?: string;
  toFile?: string;
  fromProtocol?: string;
  toProtocol?: string;
  bothWays?: boolean;
  timeout: number;
  serve?: "a2a" | "acp" | "mcp";
  service?: string;
  toService?: string;
  allow?: string;
  ttl?: number;
  newToken?: boolean;
};

/** The agent options that each side may have a value of its own for. */
const PER_SIDE = ["relay", "api-key-file", "relay-ca", "relay-cert", "relay-key", "nats-creds"];

const attributeOf = (flag: string): string => new Option(`--${flag}`).attributeName();

export function addSideOptions(command: Command): Command {
  for (const flag of PER_SIDE) {
    for (const side of ["from", "to"]) {
      const option = new Option(
        `--${side}-${flag} <${flag === "relay" ? "address" : "path"}>`,
        `--${flag} for "${side}"`,
      );
      command.addOption(option.helpGroup("One side only:"));
    }
  }
  return command;
}

export function agentOptionsFor(side: SideName, options: BridgeCommandOptions): AgentCommandOptions {
  const given: Record<string, unknown> = { ...options };
  for (const flag of PER_SIDE)
    given[attributeOf(flag)] = given[attributeOf(`${side}-${flag}`)] ?? given[attributeOf(flag)];
  return given;
}

/** What `--from` or `--to` says, or its file. */
export function sideValue(side: SideName, options: BridgeCommandOptions): string {
  const [value, path] = [options[side]?.trim(), options[`${side}File`]];
  if (value && path === undefined) return value;
  if (value === undefined && path !== undefined) return readSecretFile(path, "token file");
  throw new ConclaveError("invalid_argument", `Give either --${side} or --${side}-file. See "conclave bridge --help".`);
}

export function isToken(value: string): boolean {
  return value.startsWith("cnv_") && !value.includes("/");
}

/** A store's name that the same command finds again, and that no other bridge shares. */
export function storeFor(...subject: unknown[]): { sub: string } {
  return { sub: `bridge-${hex(sha256(utf8(JSON.stringify(subject)))).slice(0, 24)}` };
}
