export type { JsonRpcMessage } from "./frame.js";
export { type McpService, type ServeMcpOptions, serveMcp } from "./serve.js";
export { type McpTransport, mcpTransport } from "./transport.js";
