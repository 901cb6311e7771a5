export type { Service } from "../adapter/service.js";
export { type TunnelFetch, type TunnelFetchOptions, tunnelFetch } from "./client.js";
export { type HttpHandler, type ServeHttpOptions, serveHttp } from "./server.js";
