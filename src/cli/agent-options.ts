// The options of every command that acts as an agent, and the agent that they describe.
import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { type Command, Option } from "commander";
import { ConclaveError } from "../core/errors.js";
import { parseName } from "../core/names.js";
import type { Agent, Channel } from "../index.js";
import { readSecretFile } from "./arguments.js";
import { claimName, homeOf, readSettings, type Settings, writeSettings } from "./home.js";
import { addIdentityOptions, givenIdentityOptions, identityFromOptions } from "./identity-options.js";
import { atExit, stopSignal } from "./lifetime.js";
import { noteIfSlow, warn } from "./output.js";
import {
  addCredentialOptions,
  type CredentialOptions,
  chooseRelay,
  explained,
  relayAuth,
  sameRelay,
  withoutCredentials,
} from "./relay-choice.js";

const CONNECT_TIMEOUT_MS = 10_000;

/** What commander gives the action of a command that went through `addAgentOptions`. */
export type AgentCommandOptions = CredentialOptions &
  Parameters<typeof identityFromOptions>[0] & {
    name?: string;
    relay?: string;
    home?: string;
    passphraseFile?: string;
    forgetIdentity?: boolean;
  };

interface OpenOptions {
  /** The home's own store, none, or a store of that name under the home, which can be open beside the others. */
  store: "home" | "memory" | { sub: string };
  /** The address in a token. `--relay` overrides it, and it gets credentials only if it is the configured relay. */
  relay?: string | undefined;
  /** For when no name is given or remembered. Default: a random one under `local/`. */
  defaultName?: string;
  /** Called instead of a note on stderr when the relay is slow to answer. */
  onSlow?: (() => void) | undefined;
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
  return addIdentityOptions(command);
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

/** The folder of a store under the home. */
export function folderOf(home: string, store: OpenOptions["store"]): string | undefined {
  if (store === "memory") return undefined;
  return store === "home" ? home : join(home, "stores", encodeURIComponent(store.sub).replace(/[.*]/g, "_"));
}

/** What is remembered for a store. Other stores start from the relay of the home's own. */
function rememberedFor(home: string, folder: string | undefined): Settings {
  const own = folder ? readSettings(folder) : {};
  if (folder === home || own.relay) return own;
  const { relay, relayFromToken, credentials } = readSettings(home);
  return { name: own.name, relay, relayFromToken, credentials };
}

/** Every command admits joiners, so one that forgot whom its agent trusts would admit anybody with a token. */
function identitySettings(
  options: AgentCommandOptions,
  remembered: Settings,
): Pick<Settings, "identity" | "needsSecret"> {
  const kept = options.forgetIdentity ? {} : remembered;
  const identity = { ...kept.identity, ...givenIdentityOptions(options) };
  const needsSecret = !identity.secretFile && Boolean(process.env.CONCLAVE_SECRET?.trim());
  if (!kept.needsSecret || needsSecret || identity.secretFile) return { identity, needsSecret };
  throw new ConclaveError(
    "invalid_argument",
    "This agent checks names with a shared secret. Set CONCLAVE_SECRET, add --secret-file, or add --forget-identity.",
  );
}

/** Each file is read once, since it may be a pipe. */
const passphrases = new Map<string, string>();

export function passphraseOf({ passphraseFile }: AgentCommandOptions): string | undefined {
  if (!passphraseFile) return process.env.CONCLAVE_PASSPHRASE || undefined;
  const passphrase = passphrases.get(passphraseFile) ?? readSecretFile(passphraseFile, "passphrase file");
  passphrases.set(passphraseFile, passphrase);
  return passphrase;
}

/** Opens the agent that the options describe, and remembers them. Its warnings go to stderr. It is closed when the command ends. */
export async function openAgent(options: AgentCommandOptions, how: OpenOptions): Promise<Agent> {
  const agent = await startAgent(options, how);
  atExit(() => agent.close());
  return agent.on("warning", (warning) => warn(warning.message));
}

/** Like `openAgent`, but warnings and closing are the caller's. */
export async function startAgent(options: AgentCommandOptions, how: OpenOptions): Promise<Agent> {
  const signal = stopSignal();
  const home = homeOf(options);
  const folder = folderOf(home, how.store);
  const remembered = rememberedFor(home, folder);
  const given = givenName(options);
  const relay = chooseRelay(options, remembered, how.relay);
  const address = withoutCredentials(relay.address);
  const auth = relayAuth(relay);
  // For a service, remembered trust would let in callers that a forgotten --allow had kept out.
  const proving = identitySettings(options, how.store === "home" ? remembered : {});
  const identity = await identityFromOptions(proving.identity ?? {});
  const store = folder && { dataDir: join(folder, "agent"), passphrase: passphraseOf(options) };

  async function open(): Promise<Agent> {
    let name = remembered.name ?? given ?? how.defaultName ?? `local/agent/${randomBytes(4).toString("hex")}`;
    if (folder && !remembered.name && !existsSync(join(folder, "agent"))) {
      // A store keeps its first name and passphrase for good, so a first try that finds no relay must not make one.
      const { connect } = await import("../transport/connect.js");
      await (await connect(relay.address, { auth, timeoutMs: CONNECT_TIMEOUT_MS, signal })).close();
      name = claimName(folder, name);
    } else if (folder) {
      // Another command may have made the store since the settings were read.
      name = readSettings(folder).name ?? name;
    }
    if (given && given !== name) throw otherName(name, given);
    const { createAgent } = await import("../index.js");
    return createAgent({
      name,
      relay: relay.address,
      auth,
      ...store,
      ...identity,
      connectTimeoutMs: CONNECT_TIMEOUT_MS,
      signal,
    });
  }
  const agent = await noteIfSlow(`Waiting for the relay at ${address}…`, open(), how.onSlow).catch((error: unknown) => {
    throw explained(error, relay);
  });
  if (!folder) return agent;
  if (remembered.hasChannels && remembered.relay && !sameRelay(remembered.relay, address)) {
    warn(`This agent's channels were on ${remembered.relay}. From now on it looks for them on ${address}.`);
  }

  const remember = (): void =>
    writeSettings(folder, {
      name: agent.name,
      id: agent.id,
      relay: address,
      relayFromToken: relay.fromToken,
      hasChannels: agent.channels().some(({ ended }) => !ended),
      credentials: relay.credentials,
      ...(how.store === "home" && proving),
    });
  try {
    remember();
  } catch (error) {
    await agent.close();
    throw error;
  }
  // A home that is in no channel any more is free to follow a token to another relay.
  const follow = (channel: Channel): void => void channel.on("closed", (reason) => reason !== "closed" && remember());
  for (const channel of agent.channels()) follow(channel);
  return agent.on("channel", remember).on("channel", follow);
}
