import { X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import { type ConnectionOptions, checkServerIdentity, type SecureContext } from "node:tls";
import type { Endpoint } from "./address.js";

/** The options of `tls.connect` that verify the server at an endpoint. */
export function tlsOptionsFor({ host, port }: Endpoint, secureContext: SecureContext | undefined): ConnectionOptions {
  if (!isIP(host)) return { host, port, secureContext, servername: host };
  return {
    host,
    port,
    secureContext,
    // RFC 6066 section 3 allows no IP address as a server name.
    servername: "",
    // Node 22.23 takes an IPv6 address for a DNS name, and so finds it in no certificate.
    checkServerIdentity: (_name, certificate) =>
      new X509Certificate(certificate.raw).checkIP(host) ? undefined : checkServerIdentity(host, certificate),
  };
}
