export type { RelayAuth } from "../transport/options.js";
export { createApiKey, revokeApiKeys } from "./auth/api-keys.js";
export type { RelayLogger } from "./context.js";
export type { RelayJwtOptions, RelayOptions, RelayTlsOptions } from "./options.js";
export { type Relay, startRelay } from "./relay.js";
export type { RelayLimits } from "./tenants.js";
