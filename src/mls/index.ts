// MLS (RFC 9420) in the shape that a channel's log needs. No type of ts-mls crosses this file.
export type { CommitOptions } from "./commit.js";
export { Group } from "./group.js";
export { deriveKeyPair } from "./hpke.js";
export { createKeyPackage, type Leaf, readKeyPackage } from "./key-package.js";
export { seal, unseal } from "./seal.js";
