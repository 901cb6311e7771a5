export type { RelayAuth } from "../transport/options.js";
export { type ApiKeyOptions, createApiKey, revokeApiKeys } from "./auth/api-keys.js";
export type { RelayJwtOptions, RelayLimits, RelayLogger, RelayOptions, RelayTlsOptions } from "./options.js";
export { type Relay, startRelay } from "./relay.js";
