// The options of the built-in identities and verifiers.

/** The text itself, or a file that holds it. A file is read at each use, so replacing it takes effect at once. */
export type TextSource =
  | string
  | {
      /** The path of a file in UTF-8 or UTF-16. */
      file: string;
    };

/** Taken by every verifier. */
export interface TrustOptions {
  /** Patterns of the only names that this verifier vouches for, such as "acme/team/*". Default: any name. */
  names?: string[];
  /**
   * Agent ids, names, subjects (both may be patterns), fingerprints of authority certificates, X.509 serial numbers and
   * JWT ids to refuse. Default none.
   */
  blocklist?:
    | string[]
    | {
        /** Has one entry on each line, and `#` comments. While it cannot be read, verifying gives `unavailable`. */
        file: string;
      };
}

/** Taken by the verifiers of credentials that have a subject of their own. */
export interface SubjectTrustOptions extends TrustOptions {
  /**
   * Which subjects may hold which names; no others may. By default a subject holds only the name that it spells:
   * `a/b/c`, `spiffe://a/b/c`, `did:web:a:b:c` and `did:wba:a:b:c` all hold `a/b/c`.
   */
  subjects?: Array<{
    /** A pattern for a JWT's `sub`, a SPIFFE ID or a DID. */
    subject: string;
    /** Patterns of the names that such a subject may hold. */
    names: string[];
    /** The groups of an agent that this rule lets in. Default none. */
    groups?: string[];
  }>;
}

/** How a verifier fetches documents. Each has at most 128 KiB, and comes by at most 3 redirects within its origin. */
export interface FetchOptions {
  /** PEM certificates to trust for HTTPS. Default: Node's. */
  tlsCa?: TextSource;
  /** For one document, redirects included. Default 5000. An agent waits 10 seconds at most. */
  timeoutMs?: number;
  /** How long a document is kept, and so how long a withdrawn key may still be accepted. Default 300. */
  cacheSeconds?: number;
}

/** What a JWT is wanted for. It must hold `thumbprint` as `cnf.jkt`, or `binding` among its audiences. */
export interface JwtRequest {
  /** The agent's name. */
  name: string;
  /** The RFC 7638 thumbprint of the agent's key. */
  thumbprint: string;
  /** The key and the name as one audience, for issuers such as SPIRE that add no claims. */
  binding: string;
  /** Fires after 10 seconds. */
  signal: AbortSignal;
}

/** An agent signs its own tokens with `key`, or gets them from `getToken`. */
export type JwtIdentityOptions =
  | {
      /** The issuer's private key, in PEM or as a JWK. A JWK's `kid` and `alg` go into each token's header. */
      key: TextSource;
      /** The `iss` claim. Default none. */
      issuer?: string;
      /** The `aud` claim. Default "conclave". */
      audience?: string;
      /** The `groups` claim. Default none. */
      groups?: string[];
      /** How long each token lasts. Default 3600. */
      ttlSeconds?: number;
    }
  | {
      /** Gives a JWT in compact form, with `sub` and `exp`, within 10 seconds. */
      getToken(request: JwtRequest): string | Promise<string>;
    };

/** Whose JWTs `jwtVerifier` accepts. */
export interface JwtVerifierOptions extends SubjectTrustOptions, FetchOptions {
  /** The issuer's public keys: PEM keys or certificates, a JWK, a JWKS or a SPIRE JWT bundle. */
  keys:
    | TextSource
    | {
        /** Their https:// address, or an http:// one on loopback. */
        url: string;
      };
  /** The `iss` that a token must have. Default: any. Required with a `url`, where many issuers may share keys. */
  issuer?: string;
  /** The `aud` that a token must include. Default "conclave". */
  audience?: string;
}

/** Where `x509Identity` finds its X509-SVID. */
export type X509IdentityOptions =
  | {
      /** A folder that holds `tls.crt` and `tls.key`. */
      dir: string;
    }
  | {
      /** A PEM chain of at most six certificates, leaf first. */
      certificate: TextSource;
      /** The leaf's private key, in PEM or as a JWK. */
      key: TextSource;
    };

/** Whose X509-SVIDs `x509Verifier` accepts. */
export type X509VerifierOptions = SubjectTrustOptions &
  (
    | {
        /** A folder that holds `svid_bundle.pem`. */
        dir: string;
      }
    | {
        /** The PEM certificates of the trusted authorities. */
        bundle: TextSource;
      }
  );

/** What `authorityIdentity` proves a name with. */
export interface AuthorityIdentityOptions {
  /** From `conclave ca sign`. */
  certificate: TextSource;
  /** The holder's private key, from `conclave ca keygen`. */
  key: TextSource;
}

/** Whose certificates `authorityVerifier` accepts. */
export interface AuthorityVerifierOptions extends TrustOptions {
  /** One or more certificates from `conclave ca init`. */
  authority: TextSource;
}

/** What `didIdentity` proves a name with. */
export interface DidIdentityOptions {
  /** `did:web:…` or `did:wba:…`. */
  did: string;
  /** The private half, in PEM or as a JWK, of a key that the DID's document lists under `authentication`. */
  key: TextSource;
}

/** Whose DIDs `didVerifier` accepts. */
export interface DidVerifierOptions extends SubjectTrustOptions, FetchOptions {
  /** The only hosts that documents are fetched from, such as "example.com" or "example.com:8443". No wildcards. */
  domains: string[];
}
