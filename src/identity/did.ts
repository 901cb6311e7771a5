import { quoted } from "../core/text.js";
import { bind, checkBinding, isBound } from "./binding.js";
import { type DidDocument, documentUrl, parseDidDocument } from "./did-document.js";
import { Documents } from "./documents.js";
import type { DidIdentityOptions, DidVerifierOptions } from "./options.js";
import { createVerifier } from "./policy.js";
import { invalid, isStrings, untrusted } from "./proof.js";
import { renewing } from "./renewal.js";
import { follow, parsePrivateKey } from "./source.js";
import type { Identity, Verifier } from "./types.js";

const PROOF_MS = 86_400_000;

/**
 * Proves a name with a key of a did:web or did:wba. Each proof lasts a day. Throws `invalid_argument` for a malformed
 * DID or key.
 */
export function didIdentity(options: DidIdentityOptions): Identity {
  const did = options?.did;
  if (!documentUrl(did)) {
    throw invalid(
      'The DID must look like "did:web:example.com:team:alice", with a lower-case host and %3A before a port.',
    );
  }
  const key = follow(options.key, "DID key", parsePrivateKey);
  return renewing(async (agent) => bind("DID", did, key(), agent, Date.now() + PROOF_MS), [key]);
}

function checkDomain(domain: string): string {
  const address = `https://${domain.trim()}`;
  if (!/[/*@?#\\]/.test(domain) && URL.canParse(address)) return new URL(address).host;
  throw invalid(`The domain ${quoted(domain)} is not valid. Give a host such as "example.com" or "example.com:8443".`);
}

/**
 * Checks did:web and did:wba proofs against documents fetched over HTTPS. Throws `invalid_argument` for bad options.
 * Verifying gives `untrusted`, or `unavailable` while a document cannot be fetched.
 */
export function didVerifier(options: DidVerifierOptions): Verifier {
  if (!isStrings(options?.domains) || options.domains.length === 0) {
    throw invalid('didVerifier needs the domains that it may contact, such as { domains: ["example.com"] }.');
  }
  const domains = new Set(options.domains.map(checkDomain));
  const documents = new Documents(options, parseDidDocument, (where) => untrusted(`there is no document at ${where}`));

  return createVerifier("DID", options, async (body, agent, signal, atMs) => {
    const url = documentUrl(body.credential);
    if (!url) throw untrusted("its DID is malformed");
    if (!domains.has(url.host)) throw untrusted(`its DID's domain ${quoted(url.host)} is not listed`);
    const suffices = ({ keys }: DidDocument): boolean => keys.some((key) => isBound("DID", body, key, agent));
    const { id, keys } = await documents.get(url, suffices, signal);
    if (id !== body.credential) throw untrusted("its DID document has another id");
    checkBinding("DID", body, keys, agent, atMs);
    const subject = id as string;
    // Both methods lead to one document, so whoever writes it could change the method to dodge a blocklist.
    return { subject, serials: ["did:web", "did:wba"].map((method) => method + subject.slice(method.length)) };
  });
}
