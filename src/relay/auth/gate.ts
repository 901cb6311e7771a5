import type { SecureContextOptions } from "node:tls";
import { ignore } from "../../core/async.js";
import type { RelayLogger, RelayOptions } from "../options.js";
import type { LinkCall } from "../peer.js";
import { API_KEY_PREFIX, ApiKeys } from "./api-keys.js";
import { admitCertificate, Certificates } from "./certificates.js";
import { type Grant, unauthenticated } from "./grant.js";

const ANONYMOUS: Grant = { principal: "anonymous", check: ignore };

/** Decides who may use the relay. */
export interface Gate {
  readonly tls: SecureContextOptions | undefined;
  admit(call: LinkCall): Promise<Grant>;
  /** Reads the files again, and gives the TLS settings if they have changed. */
  reload(): SecureContextOptions | undefined;
}

/** A client needs a certificate if there is a client authority, and a key or a JWT if either is configured. */
export async function openGate({ tls, apiKeysFile, jwt }: RelayOptions, logger: RelayLogger): Promise<Gate> {
  const certificates = tls && new Certificates(tls, logger);
  const keys = apiKeysFile ? new ApiKeys(apiKeysFile, logger) : undefined;
  const admitJwt = jwt && (await import("./jwt.js")).jwtAdmission(jwt);

  async function admitBearer(call: LinkCall): Promise<Grant | undefined> {
    if (!keys && !admitJwt) return undefined;
    const token = /^bearer +(\S+)$/i.exec(String(call.metadata.get("authorization")[0]))?.[1];
    if (!token) {
      const wanted = [keys && "an API key", admitJwt && "a JWT"].filter(Boolean).join(" or ");
      throw unauthenticated(`It needs ${wanted}. Set auth.token or $CONCLAVE_API_KEY.`);
    }
    return keys && (!admitJwt || token.startsWith(API_KEY_PREFIX)) ? keys.admit(token) : admitJwt?.(token);
  }

  return {
    tls: certificates?.current,
    async admit(call) {
      const holder = tls?.clientCaFile ? admitCertificate(call.getAuthContext().sslPeerCertificate) : ANONYMOUS;
      const bearer = await admitBearer(call);
      const check = (): void => {
        holder.check();
        bearer?.check();
      };
      return { principal: (bearer ?? holder).principal, check };
    },
    reload() {
      keys?.reload();
      return certificates?.reload() ? certificates.current : undefined;
    },
  };
}
