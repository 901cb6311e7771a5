// `conclave relay`: runs a relay, and manages its API keys.
import { join } from "node:path";
import { type Command, InvalidArgumentError, Option } from "commander";
import { ConclaveError } from "../../core/errors.js";
import { readTextFile } from "../../core/files.js";
import { DEFAULT_RELAY_PORT } from "../../core/limits.js";
import type { RelayOptions } from "../../relay/index.js";
import { parseCount, parseSeconds } from "../arguments.js";
import { homeOf } from "../home.js";
import { atExit, stopSignal, untilStopped } from "../lifetime.js";
import { addExamples, addJsonOption, note, print } from "../output.js";

type Flags = Partial<
  Record<"host" | "home" | "dataDir" | "metricsHost" | "logLevel", string> &
    Record<"nats" | "natsCreds" | "natsCa" | "natsCert" | "natsKey", string> &
    Record<"tlsCert" | "tlsKey" | "tlsClientCa" | "apiKeys" | "jwks" | "jwtIssuer" | "jwtAudience", string> &
    Record<"port" | "metricsPort" | "retention" | "maxBytes", number> &
    Record<"maxConnections" | "maxTopics" | "maxAppendRate" | "maxStoredBytes", number> &
    Record<"memory" | "insecure" | "natsInsecure", boolean>
>;

type Flag = [syntax: string, description: string, parse?: (value: string) => unknown];

const LOG_LEVELS = ["debug", "info", "warn", "error", "silent"];

function parsePort(value: string): number {
  if (/^\d{1,5}$/.test(value.trim()) && Number(value) <= 65535) return Number(value);
  throw new InvalidArgumentError("Give a port from 0 to 65535.");
}

function parseBytes(value: string): number {
  const [, amount, prefix, binary] = /^(\d+(?:\.\d+)?) ?(?:([kmgt])(i)?)?b?$/.exec(value.trim().toLowerCase()) ?? [];
  const bytes = Math.floor(Number(amount) * (binary ? 1024 : 1000) ** (prefix ? "kmgt".indexOf(prefix) + 1 : 0));
  if (bytes >= 1) return bytes;
  throw new InvalidArgumentError("Give bytes, or a size such as 500MB or 10GiB.");
}

function parseLevel(value: string): string {
  if (LOG_LEVELS.includes(value.trim())) return value.trim();
  throw new InvalidArgumentError(`Give one of ${LOG_LEVELS.join(", ")}.`);
}

const API_KEYS: Flag = ["--api-keys <file>", "the file of API keys, as keygen writes it"];

const FLAGS: Record<string, Flag[]> = {
  "Address:": [
    ["--host <address>", "default 127.0.0.1; beyond loopback it needs TLS and authentication"],
    ["--port <port>", `default ${DEFAULT_RELAY_PORT}; 0 takes a free one`, parsePort],
  ],
  "Store:": [
    ["--data-dir <folder>", 'keep the log in SQLite here; default "relay" in the home folder'],
    ["--memory", "keep the log in memory, and lose it on exit"],
    ["--retention <duration>", "how long records are kept; default 7d", parseSeconds],
    ["--max-bytes <size>", "refuse appends past this size; default 64GiB, or 2GiB in memory", parseBytes],
    ["--nats <address>", "keep the log in NATS JetStream"],
    ["--nats-creds <file>", "a NATS creds file"],
    ["--nats-ca <file>", "the authority of the NATS servers' certificates"],
    ["--nats-cert <file>", "a client certificate for NATS"],
    ["--nats-key <file>", "the private key of --nats-cert"],
    ["--nats-insecure", "send NATS credentials without TLS beyond loopback"],
  ],
  "Security:": [
    ["--tls-cert <file>", "the relay's certificate chain; reloaded on change"],
    ["--tls-key <file>", "its private key"],
    ["--tls-client-ca <file>", "require client certificates from these authorities"],
    API_KEYS,
    ["--jwks <url or file>", "admit JWTs signed by these keys"],
    ["--jwt-issuer <iss>", "the issuer that a JWT must name"],
    ["--jwt-audience <aud>", "the audience that a JWT must name"],
    ["--insecure", "listen beyond loopback without TLS or without authentication"],
  ],
  "Limits for each principal (defaults with / without authentication):": [
    ["--max-connections <count>", "2500 / 10000", parseCount],
    ["--max-topics <count>", "topics followed at once; 50000 / 200000", parseCount],
    ["--max-append-rate <size>", "bytes a second; 512MiB / none", parseBytes],
    ["--max-stored-bytes <size>", "on SQLite; a quarter of --max-bytes / all", parseBytes],
  ],
  "Operations:": [
    ["--metrics-port <port>", "serve /healthz and /metrics over HTTP", parsePort],
    ["--metrics-host <address>", "default 127.0.0.1"],
    ["--log-level <level>", `${LOG_LEVELS.join(", ")}; default info`, parseLevel],
  ],
};

/** Commander takes any value of a switch's variable as yes, even "false", so it is shown only those that count. */
function optionOf([syntax, description, parse]: Flag): Option {
  const option = new Option(syntax, description);
  const variable = `CONCLAVE_RELAY_${option.name().toUpperCase().replaceAll("-", "_")}`;
  const value = process.env[variable]?.trim() ?? "";
  if (option.required ? value !== "" : /^(1|true|yes|on)$/i.test(value)) option.env(variable);
  return parse ? option.argParser(parse) : option;
}

function refuse(message: string): never {
  throw new ConclaveError("invalid_argument", message);
}

/** A flag beats a variable, and an image's variable for the data folder gives way to any other store. */
function storeOf(flags: Flags, command: Command): Pick<RelayOptions, "dataDir" | "nats"> {
  const given = (["memory", "nats", "dataDir"] as const).filter((name) => flags[name] !== undefined);
  const typed = given.filter((name) => command.getOptionValueSource(name) === "cli");
  const [store, second] = typed.length > 0 ? typed : given.filter((name) => name !== "dataDir");
  if (second) refuse("Give only one of --data-dir, --memory and --nats.");
  if (store === "memory") return {};
  return store === "nats" ? { nats: flags.nats } : { dataDir: flags.dataDir ?? join(homeOf(flags), "relay") };
}

function natsAuthOf({ natsCreds, natsCa, natsCert, natsKey, natsInsecure }: Flags): RelayOptions["natsAuth"] {
  if (!(natsCreds || natsCa || natsCert || natsKey || natsInsecure)) return undefined;
  const [ca, cert, key] = [natsCa, natsCert, natsKey].map((path) => path && readTextFile(path, "NATS TLS file"));
  return { natsCreds, insecure: natsInsecure, tls: ca || cert || key ? { ca, cert, key } : undefined };
}

function securityOf(flags: Flags): Pick<RelayOptions, "tls" | "jwt"> {
  const { tlsCert: certFile, tlsKey: keyFile, tlsClientCa: clientCaFile } = flags;
  const { jwks, jwtIssuer: issuer, jwtAudience: audience } = flags;
  const tls = certFile && keyFile ? { certFile, keyFile, clientCaFile } : undefined;
  const jwt = jwks && issuer && audience ? { jwks, issuer, audience } : undefined;
  if (!tls && (certFile ?? keyFile ?? clientCaFile) !== undefined) refuse("TLS needs both --tls-cert and --tls-key.");
  if (!jwt && (jwks ?? issuer ?? audience) !== undefined) {
    refuse("JWTs need all of --jwks, --jwt-issuer and --jwt-audience.");
  }
  return { tls, jwt };
}

async function serve(flags: Flags, command: Command): Promise<void> {
  const signal = stopSignal();
  const [{ startRelay }, { default: pino }] = await Promise.all([import("../../relay/index.js"), import("pino")]);
  const logger = pino(
    {
      level: flags.logLevel ?? "info",
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    process.stderr,
  );
  const relay = await startRelay({
    host: flags.host,
    port: flags.port,
    ...storeOf(flags, command),
    natsAuth: natsAuthOf(flags),
    retentionSeconds: flags.retention,
    maxBytes: flags.maxBytes,
    ...securityOf(flags),
    apiKeysFile: flags.apiKeys,
    insecure: flags.insecure,
    limits: {
      connections: flags.maxConnections,
      topics: flags.maxTopics,
      appendBytesPerSecond: flags.maxAppendRate,
      storedBytes: flags.maxStoredBytes,
    },
    metricsPort: flags.metricsPort,
    metricsHost: flags.metricsHost,
    logger,
    signal,
  });
  atExit(() => relay.close());
  print({ url: relay.url, metricsUrl: relay.metricsUrl }, relay.url);
  await untilStopped();
}

function keysFileOf(command: Command): string {
  // The flag may stand before or after the subcommand.
  const file = command.opts<Flags>().apiKeys ?? command.parent?.opts<Flags>().apiKeys;
  return file ?? refuse("Name the relay's file of keys with --api-keys.");
}

async function keygen(name: string, _flags: Flags, command: Command): Promise<void> {
  const { createApiKey } = await import("../../relay/auth/api-keys.js");
  const file = keysFileOf(command);
  const key = createApiKey({ file, name });
  print({ name, key }, key);
  note(`The key is shown only this once. Its hash is in ${file}. An agent takes it from CONCLAVE_API_KEY.`);
}

async function revoke(name: string, _flags: Flags, command: Command): Promise<void> {
  const { revokeApiKeys } = await import("../../relay/auth/api-keys.js");
  const revoked = revokeApiKeys({ file: keysFileOf(command), name });
  print({ name, revoked }, `Revoked ${revoked} ${revoked === 1 ? "key" : "keys"} of ${name}.`);
}

export function register(program: Command): void {
  const relay = program
    .command("relay")
    .summary("run a relay")
    .description(
      "Run a relay, and print its address once it listens. Logs go to stderr as JSON. Each flag has a variable: " +
        "--data-dir is CONCLAVE_RELAY_DATA_DIR, and so on.",
    )
    .option("--home <folder>", "holds the default data folder (env: CONCLAVE_HOME)")
    .action(serve);
  for (const [heading, flags] of Object.entries(FLAGS)) {
    for (const flag of flags) relay.addOption(optionOf(flag).helpGroup(heading));
  }
  addExamples(
    addJsonOption(relay),
    "conclave relay",
    "conclave relay --host 0.0.0.0 --tls-cert relay.crt --tls-key relay.key --api-keys keys.txt",
  );

  const keyCommand = (syntax: string, description: string): Command =>
    addJsonOption(relay.command(syntax).description(description).addOption(optionOf(API_KEYS)));
  addExamples(
    keyCommand("keygen", "make an API key, print it, and add its hash to the file")
      .argument("[name]", "the principal that the key stands for", "default")
      .action(keygen),
    "conclave relay keygen team-a --api-keys keys.txt",
  );
  addExamples(
    keyCommand("revoke <name>", "delete a principal's API keys; a running relay ends their connections").action(revoke),
    "conclave relay revoke team-a --api-keys keys.txt",
  );
}
