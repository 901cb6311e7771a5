import { createSecureContext, type PeerCertificate, type SecureContextOptions } from "node:tls";
import { ConclaveError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import { follow, parseCertificates, parsePrivateKey } from "../../identity/source.js";
import type { RelayLogger, RelayTlsOptions } from "../options.js";
import { type Grant, grantUntil, principalName, unauthenticated } from "./grant.js";

/** The relay's TLS files, as they last made sense together. */
export class Certificates {
  current: SecureContextOptions;
  readonly #read: () => SecureContextOptions;
  readonly #logger: RelayLogger;
  #lastProblem: string | undefined;

  constructor({ certFile, keyFile, clientCaFile }: RelayTlsOptions, logger: RelayLogger) {
    const chain = follow({ file: certFile }, "TLS certificate", parseCertificates);
    const privateKey = follow({ file: keyFile }, "TLS key", parsePrivateKey);
    const authorities = clientCaFile && follow({ file: clientCaFile }, "client authority", parseCertificates);
    this.#logger = logger;
    this.#read = () => {
      const [certificates, key] = [chain(), privateKey()];
      if (!certificates[0]?.checkPrivateKey(key)) {
        const message = `The TLS key ${quoted(keyFile, 300)} does not belong to the first certificate in ${quoted(certFile, 300)}.`;
        throw new ConclaveError("invalid_argument", message);
      }
      return {
        cert: certificates.join(""),
        key: key.export({ type: "pkcs8", format: "pem" }),
        ca: authorities ? authorities().join("") : undefined,
        minVersion: "TLSv1.2",
      };
    };
    this.current = usable(this.#read());
  }

  /** Says whether `current` changed. Files that are caught halfway through a renewal leave it as it is. */
  reload(): boolean {
    try {
      const next = this.#read();
      const changed = next.cert !== this.current.cert || next.ca !== this.current.ca;
      if (changed) this.current = usable(next);
      if (changed) this.#logger.info({}, "The TLS certificates were reloaded.");
      this.#lastProblem = undefined;
      return changed;
    } catch (error) {
      const { message } = error as Error;
      if (message !== this.#lastProblem) this.#logger.error({}, `${message} The earlier certificates stay in use.`);
      this.#lastProblem = message;
      return false;
    }
  }
}

function usable(options: SecureContextOptions): SecureContextOptions {
  try {
    createSecureContext(options);
    return options;
  } catch (cause) {
    const message = `The TLS certificate cannot be used (${(cause as NodeJS.ErrnoException).code}). Issue a new one.`;
    throw new ConclaveError("invalid_argument", message, { cause });
  }
}

/** `certificate` is given only if TLS has verified it against the client authorities. */
export function admitCertificate(certificate: PeerCertificate | undefined): Grant {
  if (!certificate) {
    throw unauthenticated("It needs a valid client certificate from an authority that it trusts. Set auth.tls.");
  }
  const name = certificate.subject?.CN ?? certificate.subjectaltname ?? certificate.fingerprint256;
  const expired = "The client certificate has expired. Renew it.";
  return grantUntil(principalName("cert", String(name)), Date.parse(certificate.valid_to), expired);
}
