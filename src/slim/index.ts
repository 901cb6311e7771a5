export { createSlimAgent } from "./agent.js";
export type {
  SlimAgent,
  SlimAgentOptions,
  SlimGroup,
  SlimIdentity,
  SlimInvitation,
  SlimJwt,
  SlimListener,
  SlimSession,
} from "./types.js";
