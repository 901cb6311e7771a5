export { type Bridge, type BridgeEvents, type BridgeOptions, type BridgeSide, bridge } from "./bridge.js";
export { type CallProtocol, type Gateway, type GatewayOptions, gateway } from "./gateway/gateway.js";
export { routeOf } from "./route.js";
