// The options of every command that acts as an agent, and the agent that they describe.
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { type Command, Option } from "commander";
import { ConclaveError, hasCode } from "../core/errors.js";
import { parseName } from "../core/names.js";
import { printable } from "../core/text.js";
import type { Agent } from "../index.js";
import { readSecretFile } from "./arguments.js";
import { withCure } from "./failure.js";
import { homeOf, readSettings, type Settings, writeSettings } from "./home.js";
import { addIdentityOptions, identityFromOptions } from "./identity-options.js";
import { atExit, stopSignal } from "./lifetime.js";
import { warn } from "./output.js";
import {
  addCredentialOptions,
  type CredentialOptions,
  chooseRelay,
  type RelayChoice,
  relayAuth,
  withoutCredentials,
} from "./relay-choice.js";

export { addTokenOptions, readToken, type TokenOptions } from "./arguments.js";
export { atExit, stopSignal, untilStopped } from "./lifetime.js";

/** What commander gives the action of a command that went through `addAgentOptions`. */
export type AgentCommandOptions = CredentialOptions &
  Parameters<typeof identityFromOptions>[0] & {
    name?: string;
    relay?: string;
    home?: string;
    passphraseFile?: string;
  };

export interface OpenOptions {
  /** The home's own store, none, or a store of that name under the home, which can be open beside the others. */
  store: "home" | "memory" | { sub: string };
  /** The address in a token. `--relay` overrides it, and it gets credentials only if it is the configured relay. */
  relay?: string | undefined;
  /** For when no name is given or remembered. Default: a random one under `local/`. */
  defaultName?: string;
  /** Default: warnings go to stderr. */
  onWarning?: (warning: ConclaveError) => void;
}

/** Adds `--name`, `--relay`, `--home`, and the options for the passphrase, relay credentials and identity. */
export function addAgentOptions(command: Command): Command {
  const options = [
    new Option("--name <org/namespace/app>", "this agent's name; remembered (env: CONCLAVE_NAME)"),
    new Option("--relay <address>", "a grpc, grpcs, nats or tls address; remembered (env: CONCLAVE_RELAY)"),
    new Option("--home <folder>", "where keys and state are kept (env: CONCLAVE_HOME)"),
    new Option("--passphrase-file <path>", "encrypts the state (or set CONCLAVE_PASSPHRASE)"),
  ];
  for (const option of options) command.addOption(option.helpGroup("Agent:"));
  addCredentialOptions(command);
  addIdentityOptions(command);
  return command;
}

/** The name that was given as an option or in the environment. */
export function givenName(options: { name?: string }): string | undefined {
  const name = options.name ?? (process.env.CONCLAVE_NAME || undefined);
  return name === undefined ? undefined : parseName(name);
}

export function otherName(kept: string, given: string): ConclaveError {
  const message = `This home belongs to ${kept}, not ${given}. Give each agent a folder of its own with --home.`;
  return new ConclaveError("invalid_argument", message);
}

function folderOf(home: string, store: OpenOptions["store"]): string | undefined {
  if (store === "memory") return undefined;
  return store === "home" ? home : join(home, "stores", encodeURIComponent(store.sub).replace(/[.*]/g, "_"));
}

/** What is remembered for a store. Other stores start from the relay of the home's own. */
function rememberedFor(home: string, folder: string | undefined): Settings {
  const own = folder ? readSettings(folder) : {};
  if (folder === home || own.relay) return own;
  const { relay, relayFromToken, credentials } = readSettings(home);
  return { relay, relayFromToken, credentials };
}

function explained(error: unknown, relay: RelayChoice): unknown {
  const address = printable(withoutCredentials(relay.address));
  if (hasCode(error, "unavailable") && !error.message.includes("conclave relay")) {
    return withCure(error, 'Start a relay with "conclave relay", or name another with --relay.');
  }
  if (!hasCode(error, "unauthenticated")) return error;
  return relay.fromToken
    ? withCure(error, `No credentials go to an address that came from a token. To send them, add --relay ${address}.`)
    : withCure(error, "The command takes them from CONCLAVE_API_KEY, --api-key-file, --relay-cert or --nats-creds.");
}

/** Opens the agent that the options describe, and remembers them. It is closed when the command ends. */
export async function openAgent(options: AgentCommandOptions, how: OpenOptions): Promise<Agent> {
  const signal = stopSignal();
  const home = homeOf(options);
  const folder = folderOf(home, how.store);
  const remembered = rememberedFor(home, folder);
  const name =
    givenName(options) ?? remembered.name ?? how.defaultName ?? `local/agent/${randomBytes(4).toString("hex")}`;
  if (remembered.hasChannels && remembered.name && remembered.name !== name) throw otherName(remembered.name, name);
  const relay = chooseRelay(options, remembered, how.relay);
  const passphrase = options.passphraseFile
    ? readSecretFile(options.passphraseFile, "passphrase file")
    : process.env.CONCLAVE_PASSPHRASE || undefined;

  const { createAgent } = await import("../index.js");
  const agent = await createAgent({
    name,
    relay: relay.address,
    auth: relayAuth(relay),
    ...(folder && { dataDir: join(folder, "agent"), passphrase }),
    ...(await identityFromOptions(options)),
    signal,
  }).catch((error: unknown) => {
    throw explained(error, relay);
  });
  atExit(() => agent.close());
  agent.on("warning", how.onWarning ?? ((warning) => warn(warning.message)));

  if (folder) {
    const remember = (): void =>
      writeSettings(folder, {
        name,
        id: agent.id,
        relay: withoutCredentials(relay.address),
        relayFromToken: relay.fromToken,
        hasChannels: agent.channels().length > 0,
        credentials: relay.credentials,
      });
    remember();
    agent.on("channel", remember);
  }
  return agent;
}
