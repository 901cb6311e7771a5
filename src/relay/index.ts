export type { RelayJwtOptions, RelayLimits, RelayLogger, RelayOptions, RelayTlsOptions } from "./options.js";
export { type Relay, startRelay } from "./relay.js";
