export { authorityIdentity, authorityVerifier } from "./authority.js";
export { type DidIdentityOptions, type DidVerifierOptions, didIdentity, didVerifier } from "./did.js";
export type { FetchOptions } from "./documents.js";
export {
  type AuthorityOptions,
  type CertificateOptions,
  createAuthority,
  createHolderKey,
  type IssuedCertificate,
  signCertificate,
} from "./issuing.js";
export { type JwtRequest, type JwtSigningOptions, type JwtVerifierOptions, jwtIdentity, jwtVerifier } from "./jwt.js";
export type { SubjectRule, SubjectTrustOptions, TrustOptions } from "./policy.js";
export { sharedSecret } from "./shared-secret.js";
export type { TextSource } from "./source.js";
export type { Identity, Proof, Subject, Verifier } from "./types.js";
export { type X509IdentityOptions, type X509VerifierOptions, x509Identity, x509Verifier } from "./x509.js";
