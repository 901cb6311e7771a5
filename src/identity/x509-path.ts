// Path validation (RFC 5280 section 6) for X509-SVIDs. OpenSSL checks the signatures; this file checks the rest.
import type { X509Certificate } from "node:crypto";
import { AsnConvert } from "@peculiar/asn1-schema";
import {
  type AlgorithmIdentifier,
  BasicConstraints,
  Certificate,
  ExtendedKeyUsage,
  id_ce_basicConstraints,
  id_ce_extKeyUsage,
  id_ce_keyUsage,
  id_ce_nameConstraints,
  id_ce_subjectAltName,
  KeyUsage,
  NameConstraints,
  SubjectAlternativeName,
} from "@peculiar/asn1-x509";
import { periodFlaw, untrusted } from "./proof.js";
import { isStrongKey } from "./source.js";

const UNDERSTOOD = [
  id_ce_basicConstraints,
  id_ce_keyUsage,
  id_ce_extKeyUsage,
  id_ce_subjectAltName,
  id_ce_nameConstraints,
];
/** ECDSA and RSA with SHA-256, SHA-384 or SHA-512, and Ed25519. */
const STRONG_SIGNATURE = /^(1\.2\.840\.10045\.4\.3\.[234]|1\.2\.840\.113549\.1\.1\.1[1-3]|1\.3\.101\.112)$/;
const RSA_PSS = "1.2.840.113549.1.1.10";
/** In hexadecimal, RSA-PSS parameters that begin with one of those hashes. Their default is SHA-1 (RFC 4055 section 3.1). */
const STRONG_PSS = /^30..a0..30..06096086480165030402(01|02|03)/;
/** The extended key usages that an SVID may have: serverAuth, clientAuth and anyExtendedKeyUsage. */
const AUTHENTICATION = ["1.3.6.1.5.5.7.3.1", "1.3.6.1.5.5.7.3.2", "2.5.29.37.0"];
const HOST = /^[a-z\d._-]+$/;
const SPIFFE_ID = /^spiffe:\/\/([a-z\d._-]+)(?:\/(?!\.\.?(?:\/|$))[\w.-]+)+$/;

interface Details {
  isStronglySigned: boolean;
  hasUnknownCritical: boolean;
  uris: string[];
  basic: BasicConstraints | undefined;
  usage: string[] | undefined;
  purposes: string[] | undefined;
  constraints: NameConstraints | undefined;
}

const parsed = new WeakMap<X509Certificate, Details>();

function isStrong({ algorithm, parameters }: AlgorithmIdentifier): boolean {
  if (algorithm !== RSA_PSS) return STRONG_SIGNATURE.test(algorithm);
  return parameters ? STRONG_PSS.test(Buffer.from(parameters).toString("hex")) : false;
}

function detailsOf(certificate: X509Certificate): Details {
  const known = parsed.get(certificate);
  if (known) return known;
  const { tbsCertificate, signatureAlgorithm } = AsnConvert.parse(certificate.raw, Certificate);
  const extensions = [...(tbsCertificate.extensions ?? [])];
  const read = <T>(id: string, type: new () => T): T | undefined => {
    const extension = extensions.find(({ extnID }) => extnID === id);
    return extension && AsnConvert.parse(extension.extnValue, type);
  };
  const details = {
    isStronglySigned: isStrong(signatureAlgorithm),
    hasUnknownCritical: extensions.some(({ critical, extnID }) => critical && !UNDERSTOOD.includes(extnID)),
    uris: [...(read(id_ce_subjectAltName, SubjectAlternativeName) ?? [])].flatMap(
      (name) => name.uniformResourceIdentifier ?? [],
    ),
    basic: read(id_ce_basicConstraints, BasicConstraints),
    usage: read(id_ce_keyUsage, KeyUsage)?.toJSON(),
    purposes: read(id_ce_extKeyUsage, ExtendedKeyUsage),
    constraints: read(id_ce_nameConstraints, NameConstraints),
  };
  parsed.set(certificate, details);
  return details;
}

function ownFlaw(certificate: X509Certificate, atMs?: number): string | undefined {
  const { hasUnknownCritical, purposes } = detailsOf(certificate);
  if (hasUnknownCritical) return "has a critical extension that is not understood";
  if (purposes && !AUTHENTICATION.some((each) => purposes.includes(each)))
    return "is for another purpose than authentication";
  if (!isStrongKey(certificate.publicKey)) return "has a weak key";
  return periodFlaw(Date.parse(certificate.validFrom), Date.parse(certificate.validTo), atMs);
}

/** Only the URI of an SVID is relied on, so only constraints on URIs matter (RFC 5280 section 4.2.1.10). */
function mayVouchFor({ uris, constraints }: Details, trustDomain: string): boolean {
  const hosts = (subtrees: NameConstraints["permittedSubtrees"]): string[] =>
    [...(subtrees ?? [])].flatMap(({ base }) => base.uniformResourceIdentifier?.toLowerCase() ?? []);
  const covers = (host: string): boolean => (host.startsWith(".") ? trustDomain.endsWith(host) : trustDomain === host);
  const permitted = hosts(constraints?.permittedSubtrees);
  if (permitted.length > 0 && !permitted.some(covers)) return false;
  // An exclusion that is no host name cannot be applied, and must not be passed over.
  if (hosts(constraints?.excludedSubtrees).some((host) => covers(host) || !HOST.test(host))) return false;
  // A bundle may hold the roots of federated domains, and none of them may speak for another.
  const own = uris.filter((uri) => uri.startsWith("spiffe://"));
  return own.length === 0 || own.some((uri) => uri.split("/")[2] === trustDomain);
}

/** `below` counts the authorities between this one and the leaf, but for the self-issued (RFC 5280 section 6.1.4). */
function issuerFlaw(issuer: X509Certificate, below: number, trustDomain: string, atMs?: number): string | undefined {
  const details = detailsOf(issuer);
  if (!details.basic?.cA || details.usage?.includes("keyCertSign") === false) return "may not sign certificates";
  if (below > (details.basic.pathLenConstraint ?? below)) return "may not have so many authorities below it";
  return mayVouchFor(details, trustDomain) ? ownFlaw(issuer, atMs) : "may not speak for that trust domain";
}

/** Checks a chain, leaf first, and gives the leaf's SPIFFE ID and the path to its root. Throws `untrusted`. */
export function validatePath(
  chain: X509Certificate[],
  roots: X509Certificate[],
  atMs?: number,
): { id: string; path: X509Certificate[] } {
  const leaf = chain[0] as X509Certificate;
  const { uris, basic, usage } = detailsOf(leaf);
  const [id, trustDomain] = (uris.length === 1 && SPIFFE_ID.exec(uris[0] as string)) || [];
  if (!id || !trustDomain) throw untrusted("its certificate must have exactly one URI, a SPIFFE ID with a path");
  // The X509-SVID standard forbids a leaf each mark of an authority.
  const isAuthority = basic?.cA || usage?.includes("keyCertSign") || usage?.includes("crlSign");
  if (isAuthority || usage?.includes("digitalSignature") === false) {
    throw untrusted("its certificate is not one that a workload may sign with");
  }
  const leafFlaw = ownFlaw(leaf, atMs);
  if (leafFlaw) throw untrusted(`its certificate ${leafFlaw}`);

  let below = 0;
  for (const [index, certificate] of chain.entries()) {
    if (!detailsOf(certificate).isStronglySigned) throw untrusted("a certificate has a weak signature");
    if (index > 0 && certificate.subject !== certificate.issuer) below++;
    const signed = (issuer: X509Certificate): boolean =>
      certificate.checkIssued(issuer) && certificate.verify(issuer.publicKey);
    // While a root is being renewed, the bundle may hold both an expired and a valid certificate for its key.
    const candidates = roots.filter(signed);
    const root = candidates.find((each) => !issuerFlaw(each, below, trustDomain, atMs));
    if (root) return { id, path: [...chain.slice(0, index + 1), root] };
    const issuer = candidates[0] ?? chain.slice(index + 1, index + 2).find(signed);
    if (!issuer) break;
    const flaw = issuerFlaw(issuer, below, trustDomain, atMs);
    if (flaw) throw untrusted(`an authority in its chain ${flaw}`);
  }
  throw untrusted("its certificate does not come from a trusted authority");
}
