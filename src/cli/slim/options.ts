// The options with which a command acts as a SLIM client.
import { type Command, Option } from "commander";
import { drain } from "../../adapter/drain.js";
import { ConclaveError } from "../../core/errors.js";
import { readTextFile } from "../../core/files.js";
import type { SlimAgent, SlimGroup, SlimIdentity } from "../../slim/index.js";
import { givenName } from "../agent-options.js";
import { readSecretFile } from "../arguments.js";
import { atExit, stopSignal } from "../lifetime.js";
import { note, noteIfSlow, warn } from "../output.js";

const OPTIONS = {
  slimNode: ["--slim-node <address>", "an http://, https:// or unix:// address"],
  slimName: ["--slim-name <org/namespace/app>", "the name on SLIM (default: --name)"],
  slimSecretFile: ["--slim-secret-file <path>", "the shared secret (or set CONCLAVE_SLIM_SECRET)"],
  slimJwtKeyFile: ["--slim-jwt-key-file <path>", "sign JWTs with this PEM key or HS secret instead"],
  slimJwtAlgorithm: ["--slim-jwt-algorithm <name>", "their algorithm (default: ES256)"],
  slimJwtTrust: ["--slim-jwt-trust <path>", "a file with others' PEM public keys"],
  slimJwtIssuer: ["--slim-jwt-issuer <iss>", "the issuer of JWTs that are signed and checked"],
  slimJwtAudience: ["--slim-jwt-audience <aud>", "their audience"],
  slimCa: ["--slim-ca <path>", "the authority of the node's certificate"],
} as const;

export type SlimCommandOptions = { [Key in keyof typeof OPTIONS]?: string } & { name?: string };

/** Anything on the network can cause a warning, so a flood of them is thinned out. */
const REPEAT_WARNING_MS = 10_000;

export const misuse = (message: string): ConclaveError => new ConclaveError("invalid_argument", message);

export function addSlimOptions(command: Command, ...more: Option[]): Command {
  const options = Object.values(OPTIONS).map(([flags, description]) => new Option(flags, description));
  for (const option of [...options, ...more]) command.addOption(option.helpGroup("SLIM:"));
  return command;
}

export function hasSlimOptions(options: object): boolean {
  return Object.entries(options).some(([key, value]) => key.startsWith("slim") && value !== undefined);
}

/** The PEM blocks of a file, without the white space that an editor or a paste may have added to their lines. */
export function readPem(path: string, what: string): string[] {
  const text = readTextFile(path, what)
    .replace(/^[^\S\n]+|[^\S\n]+$/gm, "")
    .replace(/\n+/g, "\n");
  const blocks = text.match(/^-----BEGIN [^\n]+\n[^-]+-----END [^\n]+$/gm);
  if (blocks) return blocks.map((block) => `${block}\n`);
  throw misuse(`The ${what} holds no PEM block. It must have a line that begins with -----BEGIN.`);
}

function identityOf(options: SlimCommandOptions): SlimIdentity {
  const { slimSecretFile: secretFile, slimJwtKeyFile: keyFile, slimJwtTrust: trustFile } = options;
  const { slimJwtAlgorithm: algorithm = "ES256", slimJwtIssuer: issuer, slimJwtAudience: audience } = options;
  if (keyFile) {
    if (secretFile) throw misuse("Give either --slim-secret-file or --slim-jwt-key-file.");
    const what = "SLIM JWT key file";
    const key = algorithm.startsWith("HS") ? readSecretFile(keyFile, what) : readPem(keyFile, what).join("");
    const trust = trustFile ? readPem(trustFile, "file of --slim-jwt-trust") : undefined;
    return { jwt: { algorithm, key, trust, issuer, audience } };
  }
  if (options.slimJwtAlgorithm || trustFile || issuer || audience) {
    throw misuse("The --slim-jwt options need --slim-jwt-key-file.");
  }
  const sharedSecret = secretFile
    ? readSecretFile(secretFile, "SLIM secret file")
    : process.env.CONCLAVE_SLIM_SECRET?.trim();
  if (sharedSecret) return { sharedSecret };
  throw misuse("SLIM needs an identity. Give --slim-secret-file or --slim-jwt-key-file, or set CONCLAVE_SLIM_SECRET.");
}

/** Connects as the options say. Warnings go to stderr, and the agent is closed when the command ends. */
export async function openSlimAgent(options: SlimCommandOptions, protocol?: string): Promise<SlimAgent> {
  const { slimNode: node, slimCa } = options;
  const name = options.slimName ?? givenName(options);
  if (!node) throw misuse("Give the SLIM node's address with --slim-node.");
  if (!name) throw misuse("Others on SLIM reach this agent by its name. Give it one with --slim-name.");
  const tls = slimCa ? { ca: readPem(slimCa, "file of --slim-ca").join("") } : undefined;
  const settings = { name, node, identity: identityOf(options), tls, protocol, signal: stopSignal() };
  const { createSlimAgent } = await import("../../slim/index.js");
  const agent = await noteIfSlow("Waiting for the SLIM node…", createSlimAgent(settings));
  atExit(() => agent.close());
  const warnedAt = new Map<string, number>();
  agent.on("warning", ({ code, message }) => {
    if (performance.now() - (warnedAt.get(code) ?? -REPEAT_WARNING_MS) < REPEAT_WARNING_MS) return;
    warnedAt.set(code, performance.now());
    warn(message);
  });
  return agent.on("status", (status) => {
    if (status === "connected") note("Connected to the SLIM node.");
    else if (status === "reconnecting") note("Lost the SLIM node. Waiting for it to come back…");
  });
}

/** For a group that is not read: once its unread messages reach their limit, senders would get no acknowledgement. */
export function discardMessages(group: SlimGroup): Promise<void> {
  return drain(group.messages());
}
