import { ConclaveError } from "../core/errors.js";
import { publicKeyObject } from "../core/keys.js";
import { quoted } from "../core/text.js";
import { bind, checkBinding } from "./binding.js";
import { decodeCertificate, excessOf, pointOf, readCertificates } from "./certificate.js";
import type { AuthorityIdentityOptions, AuthorityVerifierOptions } from "./options.js";
import { createVerifier } from "./policy.js";
import { invalid, periodFlaw, untrusted } from "./proof.js";
import { renewing } from "./renewal.js";
import { follow, followTrusted, parsePrivateKey } from "./source.js";
import type { Identity, Verifier } from "./types.js";

/**
 * Proves a name with a certificate from `conclave ca sign` and its holder's key. Throws `invalid_argument` or
 * `unsupported_version` if they cannot be read. Proving gives `invalid_argument` for another name or key, and
 * `unauthenticated` after expiry.
 */
export function authorityIdentity(options: AuthorityIdentityOptions): Identity {
  const certificates = follow(options?.certificate, "certificate", (...args) => readCertificates("holder", ...args));
  const privateKey = follow(options.key, "private key", parsePrivateKey);

  return renewing(
    async (agent) => {
      const [[{ names, publicKey, notAfter, bytes }], key] = [certificates(), privateKey()];
      if (pointOf(key) !== publicKey)
        throw invalid("The private key is not the one that the certificate was signed for.");
      if (names[0] !== agent.name) {
        throw invalid(`The certificate is for ${quoted(String(names[0]))}, not ${quoted(agent.name)}. Use that name.`);
      }
      const flaw = periodFlaw(0, notAfter);
      if (flaw) throw new ConclaveError("unauthenticated", `This agent's certificate ${flaw}. Have a new one signed.`);
      return bind("authority", bytes.toString("base64"), key, agent, notAfter);
    },
    [certificates, privateKey],
  );
}

/**
 * Checks certificates from `conclave ca sign`, and enforces the limits of their authority. Throws `invalid_argument` or
 * `unsupported_version` if its certificate cannot be read. Verifying gives `untrusted`, or `unavailable` while that file
 * cannot be read.
 */
export function authorityVerifier(options: AuthorityVerifierOptions): Verifier {
  const authorities = followTrusted(options?.authority, "authority", (...args) =>
    readCertificates("authority", ...args),
  );

  return createVerifier(
    "authority",
    { names: options.names, blocklist: options.blocklist },
    (body, agent, _signal, atMs) => {
      const holder = decodeCertificate(Buffer.from(String(body.credential), "base64"), "holder");
      if (!holder) throw untrusted("its certificate is malformed or forged");
      const authority = authorities().find(({ publicKey }) => publicKey === holder.issuerKey);
      if (!authority) throw untrusted("its certificate does not come from a trusted authority");
      const excess = periodFlaw(authority.notBefore, authority.notAfter) ?? excessOf(holder, authority);
      if (excess) throw untrusted(`its authority ${excess}`);
      const flaw =
        holder.names[0] === agent.name ? periodFlaw(holder.notBefore, holder.notAfter, atMs) : "is for another name";
      if (flaw) throw untrusted(`its certificate ${flaw}`);
      checkBinding("authority", body, [publicKeyObject(Buffer.from(holder.publicKey, "base64url"))], agent, atMs);
      return { subject: agent.name, groups: holder.groups, serials: [holder.fingerprint, authority.fingerprint] };
    },
  );
}
