export type { Service } from "../adapter/web.js";
export { type TunnelFetch, type TunnelFetchOptions, tunnelFetch } from "./client.js";
export { type HttpHandler, type ServeHttpOptions, serveHttp } from "./server.js";
