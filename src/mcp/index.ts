export type { McpService } from "../adapter/mcp/callers.js";
export type { JsonRpcMessage } from "../adapter/mcp/frame.js";
export { type ServeMcpOptions, serveMcp } from "./serve.js";
export { type McpTransport, mcpTransport } from "./transport.js";
