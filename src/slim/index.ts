export { createSlimAgent } from "./agent.js";
export type {
  SlimAgent,
  SlimAgentEvents,
  SlimAgentOptions,
  SlimGroup,
  SlimGroupEvents,
  SlimIdentity,
  SlimInvitation,
  SlimJwt,
  SlimListener,
  SlimListenOptions,
  SlimSession,
  SlimWaitOptions,
} from "./types.js";
