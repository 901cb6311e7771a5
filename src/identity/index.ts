export { authorityIdentity, authorityVerifier } from "./authority.js";
export { didIdentity, didVerifier } from "./did.js";
export { jwtIdentity, jwtVerifier } from "./jwt.js";
export type {
  AuthorityIdentityOptions,
  AuthorityVerifierOptions,
  DidIdentityOptions,
  DidVerifierOptions,
  FetchOptions,
  JwtIdentityOptions,
  JwtRequest,
  JwtVerifierOptions,
  SubjectTrustOptions,
  TextSource,
  TrustOptions,
  X509IdentityOptions,
  X509VerifierOptions,
} from "./options.js";
export { sharedSecret } from "./shared-secret.js";
export type { Identity, Proof, Subject, Verifier } from "./types.js";
export { x509Identity, x509Verifier } from "./x509.js";
