export { type Bridge, type BridgeEvents, type BridgeOptions, type BridgeSide, bridge } from "./bridge.js";
export { routeOf } from "./route.js";
