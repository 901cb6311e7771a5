// What a NATS address and the options beside it say, checked before any socket opens.
import type { SecureContext } from "node:tls";
import { type Authenticator, credsAuthenticator } from "@nats-io/transport-node";
import { utf8 } from "../../core/bytes.js";
import { ConclaveError } from "../../core/errors.js";
import { readTextFile } from "../../core/files.js";
import { DEFAULT_RETENTION_SECONDS } from "../../core/limits.js";
import { quoted } from "../../core/text.js";
import { type Endpoint, parseAddress } from "../address.js";
import { credentialsFor, tidyPem } from "../credentials.js";
import type { RelayAuth } from "../options.js";

/** All but the name and the prefix apply only when the stream is created. */
export interface StreamSettings {
  readonly name: string;
  readonly prefix: string;
  readonly replicas: number | undefined;
  readonly retentionSeconds: number;
  readonly maxBytes: number | undefined;
}

interface Login {
  user?: string;
  pass?: string;
  token?: string | undefined;
  authenticator?: Authenticator;
}

export interface Server extends Endpoint {
  readonly secureContext: SecureContext | undefined;
  /** The credentials for one attempt to connect. */
  login(): Promise<Login>;
}

export interface Settings {
  /** Says where the log is, and holds no credential. */
  readonly address: string;
  readonly servers: readonly Server[];
  readonly stream: StreamSettings;
}

const DEFAULTS = { stream: "CONCLAVE", prefix: "conclave" };
const PARAMETERS = new Map<string, [valid: RegExp, expected: string]>([
  ["stream", [/^[\w-]{1,64}$/, "1 to 64 letters, digits, _ or -"]],
  ["prefix", [/^(?=.{1,128}$)[\w-]+(\.[\w-]+)*$/, "words of letters, digits, _ or -, with dots between"]],
  ["replicas", [/^[1-5]$/, "a number from 1 to 5"]],
  ["retentionSeconds", [/^(?=.*[1-9])\d{1,9}(\.\d)?$/, "a positive number of seconds"]],
  ["maxBytes", [/^[1-9]\d{0,14}$/, "a whole number of bytes"]],
]);

/** Never quotes the address: a mistyped password could be any part of it. */
function refuse(flaw: string): never {
  throw new ConclaveError("invalid_argument", `The NATS address is not valid: ${flaw}.`);
}

function parametersOf(urls: URL[]): Map<string, string> {
  const found = new Map<string, string>();
  for (const url of urls) {
    if (url.pathname.length > 1 || url.hash) refuse("it can have no path. Percent-encode a password's / ? # and ,");
    for (const [name, value] of url.searchParams) {
      const [valid, expected] = PARAMETERS.get(name) ?? refuse(`its query takes ${[...PARAMETERS.keys()].join(", ")}`);
      if (!valid.test(value)) refuse(`${name} must be ${expected}`);
      if ((found.get(name) ?? value) !== value) refuse(`it gives two values for ${name}`);
      found.set(name, value);
    }
  }
  return found;
}

/** `user:password@`, or `token@`. */
function loginOf({ username, password }: URL): Login | undefined {
  try {
    if (password) return { user: decodeURIComponent(username), pass: decodeURIComponent(password) };
    return username ? { token: decodeURIComponent(username) } : undefined;
  } catch {
    return refuse("a % in its credentials must be written %25");
  }
}

function readCreds(path: string): Login {
  const text = readTextFile(path, "NATS creds file");
  const authenticator = credsAuthenticator(utf8(tidyPem(text)));
  try {
    authenticator("trial");
  } catch {
    const message = `The NATS creds file ${quoted(path, 300)} must hold a user JWT and its seed. Export it again.`;
    throw new ConclaveError("invalid_argument", message);
  }
  return { authenticator };
}

/** Credentials in the address come first, then a creds file, then the token. Only one kind is sent. */
export function parseSettings(address: string, auth: RelayAuth = {}): Settings {
  const endpoints = parseAddress(address);
  const urls = address.split(",").flatMap((part) => (part.trim() ? [new URL(part.trim())] : []));
  const parameters = parametersOf(urls);
  const logins = urls.map(loginOf);
  const sharedLogin = logins.find(Boolean);
  const { natsCreds } = auth;
  const { secureContext, token } = credentialsFor(endpoints, auth, Boolean(sharedLogin || natsCreds));
  // The file is read for each attempt, so that renewed credentials need no restart.
  const loginAt = async (index: number): Promise<Login> =>
    logins[index] ?? sharedLogin ?? (natsCreds ? readCreds(natsCreds) : { token: await token() });

  const number = (name: string): number | undefined =>
    parameters.has(name) ? Number(parameters.get(name)) : undefined;
  const place = Object.entries(DEFAULTS).flatMap(([name, usual]) =>
    (parameters.get(name) ?? usual) === usual ? [] : [`${name}=${parameters.get(name)}`],
  );
  return {
    address: endpoints.map(({ url }) => url).join(",") + (place.length > 0 ? `?${place.join("&")}` : ""),
    servers: endpoints.map((endpoint, index) => ({ ...endpoint, secureContext, login: () => loginAt(index) })),
    stream: {
      name: parameters.get("stream") ?? DEFAULTS.stream,
      prefix: parameters.get("prefix") ?? DEFAULTS.prefix,
      replicas: number("replicas"),
      retentionSeconds: number("retentionSeconds") ?? DEFAULT_RETENTION_SECONDS,
      maxBytes: number("maxBytes"),
    },
  };
}
