export type { JsonRpcMessage } from "../adapter/mcp/frame.js";
export type { Service } from "../adapter/service.js";
export { type ServeMcpOptions, serveMcp } from "./serve.js";
export { type McpTransport, mcpTransport } from "./transport.js";
