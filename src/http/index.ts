export { type TunnelFetch, type TunnelFetchOptions, tunnelFetch } from "./client.js";
export { type HttpHandler, type HttpService, type ServeHttpOptions, serveHttp } from "./server.js";
