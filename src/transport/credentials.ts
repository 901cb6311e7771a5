import { createSecureContext, type SecureContext } from "node:tls";
import { view } from "../core/bytes.js";
import { ConclaveError } from "../core/errors.js";
import { decodeText } from "../core/text.js";
import { type Endpoint, isLoopback } from "./address.js";
import type { RelayAuth } from "./options.js";

export interface Credentials {
  /** Absent: Node's own authorities, and no client certificate. */
  readonly secureContext: SecureContext | undefined;
  /** The token for one attempt to connect. */
  token(): Promise<string | undefined>;
}

/** Checks what can be checked before any socket opens. `hasLogin` says that a credential other than the token is sent. */
export function credentialsFor(endpoints: readonly Endpoint[], auth: RelayAuth = {}, hasLogin = false): Credentials {
  const { token, tls } = auth;
  for (const { transport, secure, host, url } of endpoints) {
    if (secure) continue;
    const scheme = transport === "grpc" ? "grpcs://" : "tls://";
    if (tls && Object.values(tls).some(Boolean)) {
      throw new ConclaveError("invalid_argument", `TLS options were given, but ${url} has no TLS. Use ${scheme}.`);
    }
    if ((token || hasLogin) && !isLoopback(host) && auth.insecure !== true) {
      throw new ConclaveError(
        "invalid_argument",
        `The credential would travel to ${url} in clear. Use ${scheme}, or set auth.insecure on a network you trust.`,
      );
    }
  }
  if (token && typeof token !== "function") checkToken(token);
  return {
    secureContext: tls && secureContextOf(tls),
    token: async () => (typeof token === "function" ? checkToken(await freshToken(token)) : token),
  };
}

async function freshToken(provide: () => string | Promise<string>): Promise<string> {
  try {
    return await provide();
  } catch (cause) {
    throw new ConclaveError("unavailable", "the auth.token function failed", { cause });
  }
}

function checkToken(token: unknown): string {
  if (typeof token === "string" && /^[!-~]{1,16384}$/.test(token.trim())) return token.trim();
  throw new ConclaveError("unauthenticated", "The relay credential must be one word of ASCII text. Copy it again.");
}

function secureContextOf(tls: NonNullable<RelayAuth["tls"]>): SecureContext {
  const pem = (name: keyof typeof tls): string | undefined => {
    const given = tls[name];
    if (given === undefined) return undefined;
    const text = given instanceof Uint8Array ? decodeText(view(given), `auth.tls.${name}`) : given;
    if (typeof text === "string" && text.includes("-----BEGIN ")) return tidyPem(text);
    throw new ConclaveError("invalid_argument", `auth.tls.${name} must be PEM text: a file's content, not its path.`);
  };
  const options = { ca: pem("ca"), cert: pem("cert"), key: pem("key") };
  if (!options.cert !== !options.key) {
    throw new ConclaveError("invalid_argument", "auth.tls needs both cert and key, or neither.");
  }
  try {
    return createSecureContext(options);
  } catch (cause) {
    const message = "auth.tls cannot be used. Check that the key is not encrypted and belongs to the certificate.";
    throw new ConclaveError("invalid_argument", message, { cause });
  }
}

/** OpenSSL takes neither indented nor empty lines. */
export function tidyPem(text: string): string {
  return `${text.trim().replace(/\s*\n\s*/g, "\n")}\n`;
}
