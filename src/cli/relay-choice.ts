// Which relay a command uses, and whether credentials may go there.
import { resolve } from "node:path";
import { type Command, Option } from "commander";
import { ConclaveError, hasCode } from "../core/errors.js";
import { readTextFile } from "../core/files.js";
import { printable } from "../core/text.js";
import type { AgentOptions } from "../index.js";
import { DEFAULT_RELAY, parseAddress } from "../transport/address.js";
import { readSecretFile } from "./arguments.js";
import { withCure } from "./failure.js";
import type { Settings } from "./home.js";

const FILE_OPTIONS = [
  ["apiKeyFile", "--api-key-file", "CONCLAVE_API_KEY_FILE", "the relay's API key or JWT (or set CONCLAVE_API_KEY)"],
  ["relayCa", "--relay-ca", "CONCLAVE_RELAY_CA", "the authority of the relay's TLS certificate"],
  ["relayCert", "--relay-cert", "CONCLAVE_RELAY_CERT", "this client's certificate, for mutual TLS"],
  ["relayKey", "--relay-key", "CONCLAVE_RELAY_KEY", "the private key of --relay-cert"],
  ["natsCreds", "--nats-creds", "CONCLAVE_NATS_CREDS", "a NATS creds file"],
] as const;

export type CredentialOptions = { [Key in (typeof FILE_OPTIONS)[number][0]]?: string } & {
  insecureCredentials?: boolean;
};

export function addCredentialOptions(command: Command): void {
  const group = "Relay credentials:";
  for (const [, flag, variable, text] of FILE_OPTIONS) {
    command.addOption(new Option(`${flag} <path>`, text).env(variable).helpGroup(group));
  }
  command.addOption(
    new Option("--insecure-credentials", "send credentials without TLS beyond loopback").helpGroup(group),
  );
}

/** An address in its plain spelling, without the user name and password that it may hold. */
export function withoutCredentials(address: string): string {
  return parseAddress(address)
    .map(({ url }) => url)
    .join(",");
}

function serversOf(address: string): string[] {
  return parseAddress(address).map(({ url }) => url.replace("//localhost:", "//127.0.0.1:"));
}

/** Whether two addresses, each of which may list several servers, name a server in common. */
export function sameRelay(a: string, b: string): boolean {
  const servers = serversOf(a);
  return serversOf(b).some((server) => servers.includes(server));
}

/** The error for a token whose channel is not on the relay that this home is tied to. */
export function otherRelay(home: string, token: string): ConclaveError {
  return new ConclaveError(
    "invalid_argument",
    `The token is for the relay ${printable(token)}, but this home uses ${home}. Use another --home for it, or add ` +
      `--relay ${home} if both addresses lead to one relay.`,
  );
}

export interface RelayChoice {
  address: string;
  /** Only a token vouches for the address, so it gets no credentials. */
  fromToken: boolean;
  /** The credential options that apply to the address, with absolute paths. */
  credentials: CredentialOptions;
}

/**
 * `--relay`, else the token's address, else `$CONCLAVE_RELAY`, else what is remembered, else the default. Where a token
 * names a configured relay, the configured spelling is used: a token must not add a server to those that get credentials.
 */
export function chooseRelay(
  options: CredentialOptions & { relay?: string },
  remembered: Settings,
  tokenRelay: string | undefined,
): RelayChoice {
  const chosenBefore = remembered.relayFromToken ? undefined : remembered.relay;
  const variable = process.env.CONCLAVE_RELAY?.trim() || undefined;
  let configured = options.relay || undefined;
  let address = configured ?? variable ?? remembered.relay ?? DEFAULT_RELAY;
  if (!configured && tokenRelay) {
    if (remembered.hasChannels && remembered.relay && !sameRelay(remembered.relay, tokenRelay)) {
      throw otherRelay(remembered.relay, tokenRelay);
    }
    configured = [variable, chosenBefore].find((each) => each && sameRelay(each, tokenRelay));
    if (!variable && !chosenBefore && sameRelay(DEFAULT_RELAY, tokenRelay)) configured = DEFAULT_RELAY;
    address = configured ?? tokenRelay;
  } else if (!configured && remembered.relayFromToken && remembered.relay) {
    // Channels that were joined by token stay where they are, whatever relay the environment names for other uses.
    if (variable && (!remembered.hasChannels || sameRelay(variable, remembered.relay))) configured = variable;
    address = configured ?? remembered.relay;
  } else {
    configured = address;
  }

  const isRemembered = remembered.relay !== undefined && withoutCredentials(address) === remembered.relay;
  const credentials: CredentialOptions = isRemembered ? { ...remembered.credentials } : {};
  for (const [key] of FILE_OPTIONS) {
    const path = options[key];
    // An authority is nothing that the relay gets to see.
    if (path && (configured || key === "relayCa")) credentials[key] = resolve(path);
  }
  if (configured && options.insecureCredentials) credentials.insecureCredentials = true;
  return { address, fromToken: !configured, credentials };
}

/** Reads the credentials of a choice. An empty token keeps the library from falling back on the environment. */
export function relayAuth({ credentials, fromToken }: RelayChoice): NonNullable<AgentOptions["auth"]> {
  const { apiKeyFile, relayCa, relayCert, relayKey, natsCreds, insecureCredentials } = credentials;
  const pem = (path: string | undefined, what: string): string | undefined => path && readTextFile(path, what);
  const tls = {
    ca: pem(relayCa, "authority file"),
    cert: pem(relayCert, "certificate file"),
    key: pem(relayKey, "key file"),
  };
  const readKey = (): string => readSecretFile(apiKeyFile as string, "API key file");
  // The file is read now, so that a bad path is reported as such, and again for each connection, since JWTs rotate.
  const token = apiKeyFile && readKey() ? readKey : (process.env.CONCLAVE_API_KEY ?? "").trim();
  return {
    token: fromToken ? "" : token,
    tls: relayCa || relayCert || relayKey ? tls : undefined,
    natsCreds,
    insecure: insecureCredentials,
  };
}

/** The library's names for its options, and the command's. */
const OPTION_NAMES: Array<[RegExp, string]> = [
  [/auth\.tls\.(ca|cert|key)/g, "--relay-$1"],
  [/auth\.tls/g, "--relay-cert with --relay-key"],
  [/auth\.insecure/g, "--insecure-credentials"],
  [/auth\.natsCreds/g, "--nats-creds"],
  [/auth\.token/g, "--api-key-file"],
  [/\bmaxUses\b/g, "--uses"],
];

/** A failure of the library, with its cure in the command's terms. */
export function explained(failure: unknown, relay?: RelayChoice): unknown {
  if (!(failure instanceof ConclaveError)) return failure;
  const message = OPTION_NAMES.reduce((text, [name, flag]) => text.replace(name, flag), failure.message);
  const error = new ConclaveError(failure.code, message, { cause: failure });
  const refused = hasCode(failure, "unauthenticated");
  if ((refused ? /passphrase/i : /Give its passphrase/).test(message)) {
    return withCure(error, "Set CONCLAVE_PASSPHRASE, or add --passphrase-file.");
  }
  if (!refused) return error;
  if (!relay?.fromToken)
    return withCure(error, "Set CONCLAVE_API_KEY, or add --api-key-file, --relay-cert or --nats-creds.");
  const address = withoutCredentials(relay.address);
  return withCure(
    error,
    `No credentials go to an address that came from a token. To send them, add --relay ${address}.`,
  );
}
