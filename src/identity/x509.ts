import { X509Certificate } from "node:crypto";
import { join } from "node:path";
import { ConclaveError } from "../core/errors.js";
import { bind, checkBinding } from "./binding.js";
import type { TextSource, X509IdentityOptions, X509VerifierOptions } from "./options.js";
import { createVerifier } from "./policy.js";
import { invalid, isStrings, periodFlaw, untrusted } from "./proof.js";
import { renewing } from "./renewal.js";
import { follow, followTrusted, parseCertificates, parsePrivateKey } from "./source.js";
import type { Identity, Verifier } from "./types.js";

const MAX_CHAIN = 6;

/** The source that an option names, or else its file in `dir`. */
function sourceOf(options: object, option: string, fileName: string): TextSource {
  const { dir, [option]: source } = { ...options } as Record<string, TextSource | undefined>;
  if (dir === undefined && source !== undefined) return source;
  if (typeof dir === "string" && source === undefined) return { file: join(dir, fileName) };
  throw invalid(`Give either dir or ${option} for X.509.`);
}

/**
 * Proves a name with a SPIFFE X509-SVID, and takes up rotated files. Throws `invalid_argument` if they cannot be read.
 * Proving gives `invalid_argument` for a key of another certificate, `too_large` for a chain of over 12 KiB in base64,
 * and `unauthenticated` after expiry.
 */
export function x509Identity(options: X509IdentityOptions): Identity {
  const certificates = follow(sourceOf(options, "certificate", "tls.crt"), "certificate", parseCertificates);
  const privateKey = follow(sourceOf(options, "key", "tls.key"), "private key", parsePrivateKey);

  return renewing(
    async (agent) => {
      const [chain, key] = [certificates(), privateKey()];
      if (chain.length > MAX_CHAIN) throw invalid(`The certificate chain is longer than ${MAX_CHAIN}. Shorten it.`);
      if (!chain[0]?.checkPrivateKey(key))
        throw invalid("The private key is not that of the chain's first certificate.");
      const expiresAt = Math.min(...chain.map(({ validTo }) => Date.parse(validTo)));
      const flaw = periodFlaw(0, expiresAt);
      if (flaw) throw new ConclaveError("unauthenticated", `This agent's X.509 certificate ${flaw}. Renew it.`);
      const credential = chain.map(({ raw }) => raw.toString("base64"));
      return bind("X.509", credential, key, agent, expiresAt);
    },
    [certificates, privateKey],
  );
}

/**
 * Checks SPIFFE X509-SVIDs against a bundle, and takes up a rotated one. Throws `invalid_argument` for a bad bundle or
 * option. Verifying gives `untrusted`, or `unavailable` while the bundle's file cannot be read.
 */
export function x509Verifier(options: X509VerifierOptions): Verifier {
  const roots = followTrusted(sourceOf(options, "bundle", "svid_bundle.pem"), "trust bundle", parseCertificates);

  return createVerifier("X.509", options, async (body, agent, _signal, atMs) => {
    const { credential } = body;
    if (!isStrings(credential) || credential.length > MAX_CHAIN) throw untrusted("its certificate chain is malformed");
    const { validatePath } = await import("./x509-path.js");
    const chain = credential.map((each) => new X509Certificate(Buffer.from(each, "base64")));
    const { id, path } = validatePath(chain, roots(), atMs);
    checkBinding("X.509", body, [(path[0] as X509Certificate).publicKey], agent, atMs);
    return { subject: id, serials: path.flatMap((each) => [each.serialNumber, each.fingerprint256]) };
  });
}
