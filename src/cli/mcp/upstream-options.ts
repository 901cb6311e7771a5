// What `conclave mcp serve` is to expose, from its arguments. Any of them may hold a secret, so errors quote none.
import { validateHeaderName, validateHeaderValue } from "node:http";
import { basename } from "node:path";
import { ConclaveError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import type { Member } from "../../index.js";
import { note } from "../output.js";
import type { Upstream } from "./expose.js";

export interface UpstreamOptions {
  url?: string;
  env?: string[];
  header?: string[];
  headerEnv?: string[];
}

interface Target {
  /** A word for the server, fit for a name. */
  label: string;
  /** What tells this server from any other. */
  identity: string[];
  upstream(peer: Member): Upstream;
}

function invalid(message: string): ConclaveError {
  return new ConclaveError("invalid_argument", message);
}

function split(text: string, separator: string): [name: string, value: string | undefined] {
  const index = text.indexOf(separator);
  return index < 0 ? [text.trim(), undefined] : [text.slice(0, index).trim(), text.slice(index + 1)];
}

function variable(name: string, flag: string): string {
  const value = process.env[name];
  if (value !== undefined) return value;
  // After `$KEY` for `KEY`, this is the secret itself.
  const shown = /^[A-Z][A-Z_]*\d?$/.test(name) ? `the variable ${quoted(name, 40)}` : "a variable";
  throw invalid(`${flag} names ${shown}, which is not set. Export it first, and write its name without a $.`);
}

function checkedHeader([name, value]: [string, string | undefined], usage: string): [string, string] {
  try {
    validateHeaderName(name);
    validateHeaderValue(name, value?.trim() as string);
    return [name.toLowerCase(), (value as string).trim()];
  } catch {
    throw invalid(`A header is not valid. Write ${usage}, with a value of one line.`);
  }
}

function labelOf(text: string): string {
  return /[a-z\d][\w-]{0,39}/i.exec(text)?.[0].toLowerCase() ?? "server";
}

function httpTarget(address: string, { header = [], headerEnv = [], env }: UpstreamOptions): Target {
  const url = URL.canParse(address) ? new URL(address) : undefined;
  if (!url || !/^https?:$/.test(url.protocol)) throw invalid("--url needs an address like http://127.0.0.1:3000/mcp.");
  if (env) throw invalid("--env is for a command. With --url, use --header or --header-env.");
  const fromEnvironment = (text: string): [string, string] => {
    const [name, source] = split(text, "=");
    return checkedHeader([name, source && variable(source, "--header-env")], "--header-env NAME=VARIABLE");
  };
  const headers = Object.fromEntries([
    ...header.map((text) => checkedHeader(split(text, ":"), '--header "Name: value"')),
    ...headerEnv.map(fromEnvironment),
  ]);
  return { label: "http", identity: [url.href], upstream: () => ({ url, headers }) };
}

function childTarget(command: string, args: string[], { env = [], header, headerEnv }: UpstreamOptions): Target {
  if (header || headerEnv) throw invalid("Headers are for --url. With a command, use --env.");
  const given = env.map((text) => {
    const [name, value] = split(text, "=");
    if (name === "") throw invalid("--env needs NAME or NAME=VALUE.");
    return [name, value ?? variable(name, "--env")];
  });
  const isLauncher = /^(npx|pnpx|bunx|uvx|node|python3?)(\.\w+)?$/.test(basename(command));
  const program = (isLauncher && args[args[0] === "-y" ? 1 : 0]) || command;
  return {
    // The name travels in the token, so only the program may shape it, and no other argument.
    label: labelOf(basename(program.startsWith("-") ? command : program)),
    identity: [process.cwd(), command, ...args],
    upstream: (peer) => ({
      command,
      args,
      env: {
        ...Object.fromEntries(given),
        MCP_CALLER_ID: peer.id,
        MCP_CALLER_NAME: peer.name,
        MCP_CALLER_VERIFIED: String(peer.verified),
      },
      onLog(text: string): void {
        for (const line of text.split(/\r?\n/)) if (line.trim() !== "") note(`server: ${line}`);
      },
    }),
  };
}

export function targetOf([command, ...args]: string[], options: UpstreamOptions): Target {
  if (options.url !== undefined && command === undefined) return httpTarget(options.url, options);
  if (options.url === undefined && command) return childTarget(command, args, options);
  throw invalid('Name one server: "conclave mcp serve -- COMMAND ARGS..." or "conclave mcp serve --url URL".');
}
