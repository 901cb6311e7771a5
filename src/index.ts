export type { Agent, AgentOptions, Invitation } from "./agent/types.js";
export type { Channel, InviteOptions } from "./channel/types.js";
export type { CloseReason, Conversation, Envelope, Gap, Member, Message, Role } from "./core/conversation.js";
export { ConclaveError, type ErrorCode } from "./core/errors.js";
export { continueTrace } from "./core/telemetry.js";
export type { Identity, Verifier } from "./identity/types.js";
export type { Listener, Session } from "./session/types.js";
export type { Transport } from "./transport/log.js";
export { memoryTransport } from "./transport/memory.js";
