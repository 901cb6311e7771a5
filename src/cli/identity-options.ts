// The options with which a command proves its agent's name and checks those of others.
import { execFile } from "node:child_process";
import { resolve as absolute } from "node:path";
import { type Command, InvalidArgumentError, Option } from "commander";
import { ConclaveError } from "../core/errors.js";
import { quoted } from "../core/text.js";
import type { Identity, JwtRequest, SubjectTrustOptions, TextSource, Verifier } from "../identity/index.js";
import { readSecretFile } from "./arguments.js";

type Providers = typeof import("../identity/index.js");

/** Each option's variable is its name in capitals, after `CONCLAVE_`. */
const OPTIONS = {
  secretFile: ["--secret-file <path>", "prove and check names with a shared secret (or set CONCLAVE_SECRET)"],
  certificate: ["--certificate <path>", 'prove the name with a certificate from "conclave ca sign"'],
  svidDir: ["--svid-dir <folder>", "prove and check names with tls.crt, tls.key and svid_bundle.pem"],
  did: ["--did <did>", "prove the name with a did:web or did:wba"],
  jwtSign: ["--jwt-sign", "prove the name with JWTs that this agent signs"],
  jwtProgram: ["--jwt-program <path>", "prove the name with the JWT that a program prints"],
  identityKeyFile: [
    "--identity-key-file <path>",
    "for --certificate, --did or --jwt-sign (or set CONCLAVE_IDENTITY_KEY)",
  ],
  jwtIssuer: ["--jwt-issuer <iss>", "the issuer of JWTs that are signed and checked"],
  jwtAudience: ["--jwt-audience <aud>", 'their audience; "conclave" by default'],
  trustAuthority: ["--trust-authority <path>", 'check names against a certificate from "conclave ca init"'],
  trustBundle: ["--trust-bundle <path>", "check names against X.509 authorities"],
  trustJwt: ["--trust-jwt <path-or-url>", "check names against a PEM key, a JWKS or a SPIRE JWT bundle"],
  trustDid: ["--trust-did <domains>", "check names against DIDs of these domains, with commas between"],
  trustSubjects: ["--trust-subjects <rules>", "who may hold which names: SUBJECT=NAME patterns, with commas between"],
  trustNames: ["--trust-names <patterns>", "trust only these names, with commas between"],
  blocklist: ["--blocklist <path>", "ids, names, subjects and fingerprints to refuse, one on each line"],
} as const;

type Given = { [Key in Exclude<keyof typeof OPTIONS, "jwtSign">]?: string } & { jwtSign?: boolean };

/** A second value must not silently replace the first, least of all a blocklist. */
function once(value: string, earlier: string | undefined): string {
  if (earlier === undefined) return value;
  throw new InvalidArgumentError("Give this option only once.");
}

const joined = (list: string, earlier: string | undefined): string => (earlier ? `${earlier},${list}` : list);

/** Adds the options of every identity provider and verifier. */
export function addIdentityOptions(command: Command): Command {
  for (const [flags, description] of Object.values(OPTIONS)) {
    const option = new Option(flags, description).helpGroup("Identity:");
    if (option.required) option.argParser(/<(domains|rules|patterns)>/.test(flags) ? joined : once);
    command.addOption(option.env(`CONCLAVE_${option.name().toUpperCase().replaceAll("-", "_")}`));
  }
  return command;
}

/** The identity options that were given, with paths that hold from any folder. None of them is a secret. */
export function givenIdentityOptions(options: Record<string, unknown>): Record<string, unknown> {
  const given: Record<string, unknown> = {};
  for (const [key, [flags]] of Object.entries(OPTIONS)) {
    const value = options[key];
    if (!value) continue;
    const isPath = typeof value === "string" && /<(path|folder)/.test(flags) && !/^https?:\/\//i.test(value);
    // A program without a folder is looked for in $PATH.
    given[key] = isPath && (key !== "jwtProgram" || /[/\\]/.test(value)) ? absolute(value) : value;
  }
  return given;
}

const misuse = (message: string): ConclaveError => new ConclaveError("invalid_argument", message);

/** The items of an option that takes several, with commas between. */
export function splitList(list: string): string[] {
  return list.split(",").flatMap((item) => item.trim() || []);
}

/** Parses such an option so that giving it twice adds to its list. */
export function addToList(list: string, earlier: string[] = []): string[] {
  return [...earlier, ...splitList(list)];
}

function parseRule(rule: string): { subject: string; names: string[] } {
  const equals = rule.lastIndexOf("=");
  if (equals > 0) return { subject: rule.slice(0, equals).trim(), names: [rule.slice(equals + 1).trim()] };
  throw misuse(`The rule ${quoted(rule)} of --trust-subjects is not valid. Write it as "spiffe://acme/*=acme/team/*".`);
}

function privateKey({ identityKeyFile }: Given): TextSource {
  const key = identityKeyFile ? { file: identityKeyFile } : process.env.CONCLAVE_IDENTITY_KEY;
  if (key) return key;
  throw misuse("This identity needs its private key. Give --identity-key-file, or set CONCLAVE_IDENTITY_KEY.");
}

/** No shell runs, and the request travels in the environment, so a name can never be read as a command or an option. */
function tokenFrom(program: string, { name, thumbprint, binding, signal }: JwtRequest): Promise<string> {
  const env = { ...process.env, CONCLAVE_NAME: name, CONCLAVE_THUMBPRINT: thumbprint, CONCLAVE_BINDING: binding };
  return new Promise((resolve, reject) => {
    execFile(program, [], { env, signal, killSignal: "SIGKILL", maxBuffer: 64 * 1024 }, (error, stdout) => {
      if (!error) return resolve(stdout);
      // What it printed may hold a token, so none of that is repeated.
      const message = `The program ${quoted(program, 300)} gave no JWT (${error.code ?? error.signal}). Run it by hand.`;
      reject(new ConclaveError("unavailable", message));
    }).stdin?.end();
  });
}

function identities(library: Providers, given: Given): Identity[] {
  const { certificate, svidDir, did, jwtSign, jwtProgram, jwtIssuer: issuer, jwtAudience: audience } = given;
  const all: Identity[] = [];
  if (certificate) all.push(library.authorityIdentity({ certificate: { file: certificate }, key: privateKey(given) }));
  if (svidDir) all.push(library.x509Identity({ dir: svidDir }));
  if (did) all.push(library.didIdentity({ did, key: privateKey(given) }));
  if (jwtSign) all.push(library.jwtIdentity({ key: privateKey(given), issuer, audience }));
  if (jwtProgram) all.push(library.jwtIdentity({ getToken: (request) => tokenFrom(jwtProgram, request) }));
  return all;
}

function verifiers(library: Providers, given: Given, policy: SubjectTrustOptions): Verifier[] {
  const { trustAuthority, trustBundle, svidDir, trustJwt, trustDid, jwtIssuer: issuer, jwtAudience: audience } = given;
  const all: Verifier[] = [];
  if (trustAuthority) all.push(library.authorityVerifier({ ...policy, authority: { file: trustAuthority } }));
  if (trustBundle) all.push(library.x509Verifier({ ...policy, bundle: { file: trustBundle } }));
  else if (svidDir) all.push(library.x509Verifier({ ...policy, dir: svidDir }));
  if (trustJwt) {
    const keys = /^https?:\/\//i.test(trustJwt) ? { url: trustJwt } : { file: trustJwt };
    all.push(library.jwtVerifier({ ...policy, keys, issuer, audience }));
  }
  if (trustDid) all.push(library.didVerifier({ ...policy, domains: splitList(trustDid) }));
  return all;
}

/** What the options describe, ready for `createAgent`. Throws `invalid_argument` if they conflict or a file is bad. */
export async function identityFromOptions(
  options: Record<string, unknown>,
): Promise<{ identity?: Identity; trust?: Verifier[] }> {
  const given: Given = Object.fromEntries(Object.keys(OPTIONS).map((key) => [key, options[key] || undefined]));
  const { secretFile, blocklist, trustNames, trustSubjects } = given;
  const secret = secretFile ? readSecretFile(secretFile, "secret file") : process.env.CONCLAVE_SECRET?.trim();
  if (!secret && !Object.values(given).some(Boolean)) return {};

  const library = await import("../identity/index.js");
  const policy: SubjectTrustOptions = {
    names: trustNames ? splitList(trustNames) : undefined,
    subjects: trustSubjects ? splitList(trustSubjects).map(parseRule) : undefined,
    blocklist: blocklist ? { file: blocklist } : undefined,
  };
  const shared = secret ? [library.sharedSecret(secret, policy)] : [];
  const [identity, second] = [...shared, ...identities(library, given)];
  const trust = [...shared, ...verifiers(library, given, policy)];
  if (second) {
    throw misuse(
      "An agent has one identity. Give only one of a shared secret (CONCLAVE_SECRET counts), --certificate, " +
        "--svid-dir, --did, --jwt-sign and --jwt-program.",
    );
  }
  // A restriction that silently applies to nothing would look like protection.
  if (trust.length === 0 && (blocklist || trustNames)) {
    throw misuse(
      "--blocklist and --trust-names narrow whom this agent trusts. Add an option such as --trust-authority.",
    );
  }
  if (trustSubjects && !(given.trustBundle || given.svidDir || given.trustJwt || given.trustDid)) {
    throw misuse("--trust-subjects applies to --trust-jwt, --trust-bundle, --svid-dir and --trust-did. Add one.");
  }
  if (given.identityKeyFile && !(given.certificate || given.did || given.jwtSign)) {
    throw misuse("--identity-key-file alone proves nothing. Add --certificate, --did or --jwt-sign.");
  }
  return { ...(identity && { identity }), ...(trust.length > 0 && { trust }) };
}
