// This folder is a second client, made from docs/protocol.md and proto/ alone. It must import nothing from src/.
import * as crypto from "node:crypto";
import { fileURLToPath } from "node:url";
import { loadSync } from "@grpc/proto-loader";

const folder = fileURLToPath(new URL("../../../proto/conclave/v1/", import.meta.url));
export const schema = loadSync(["channel.proto", "relay.proto", "session.proto"], {
  includeDirs: [folder],
  longs: Number,
  enums: Number,
  defaults: true,
  oneofs: true,
});

const isDefault = (value) => !value || value.length === 0;
/** protobufjs writes a default that it is given, and the protocol wants it left out. */
function withoutDefaults(value) {
  if (Array.isArray(value)) return value.map(withoutDefaults);
  if (typeof value !== "object" || value instanceof Uint8Array) return value;
  const kept = Object.entries(value).filter(([, each]) => !isDefault(each));
  return Object.fromEntries(kept.map(([name, each]) => [name, withoutDefaults(each)]));
}
export const encode = (type, value) => Buffer.from(schema[`conclave.v1.${type}`].serialize(withoutDefaults(value)));
export const decode = (type, bytes) => schema[`conclave.v1.${type}`].deserialize(bytes);

/** Joins text, bytes and arrays of byte values. */
export const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
export const hex = (bytes) => Buffer.from(bytes).toString("hex");
export const same = (a, b) => Buffer.compare(a, b) === 0;
export const H = (...parts) =>
  crypto
    .createHash("sha256")
    .update(join(...parts))
    .digest();
export const H16 = (...parts) => H(...parts).subarray(0, 16);

export function uint32(number) {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(number);
  return bytes;
}

const labelled = (label, bytes) => join("Conclave 1 ", label, [0], bytes);
export const derive = (secret, label, context = []) =>
  crypto.createHmac("sha256", secret).update(labelled(label, context)).digest();
export const address = (secret, purpose) => ({
  topic: hex(derive(secret, `${purpose} topic`).subarray(0, 16)),
  key: derive(secret, `${purpose} key`),
});

export function box(key, plaintext, aad = []) {
  const nonce = crypto.randomBytes(12);
  const cipher = crypto.createCipheriv("aes-256-gcm", key, nonce).setAAD(join(aad));
  return join(nonce, cipher.update(plaintext), cipher.final(), cipher.getAuthTag());
}

export function unbox(key, boxed, aad = []) {
  const cipher = crypto.createDecipheriv("aes-256-gcm", key, boxed.subarray(0, 12));
  cipher.setAAD(join(aad)).setAuthTag(boxed.subarray(-16));
  return join(cipher.update(boxed.subarray(12, -16)), cipher.final());
}

export function keyPair(privateKey) {
  const curve = crypto.createECDH("prime256v1");
  if (privateKey) curve.setPrivateKey(privateKey);
  else curve.generateKeys();
  return { privateKey: join(Buffer.alloc(32), curve.getPrivateKey()).subarray(-32), publicKey: curve.getPublicKey() };
}

function ecdsaKey({ publicKey, privateKey }) {
  const [x, y, d] = [publicKey.subarray(1, 33), publicKey.subarray(33), privateKey].map(
    (part) => part && join(part).toString("base64url"),
  );
  return { key: { kty: "EC", crv: "P-256", x, y, d }, format: "jwk", dsaEncoding: "ieee-p1363" };
}

export const sign = (keys, label, bytes) => crypto.sign("sha256", labelled(label, bytes), ecdsaKey(keys));
export const verify = (publicKey, label, bytes, signature) =>
  crypto.verify("sha256", labelled(label, bytes), ecdsaKey({ publicKey }), signature);

export function signed(keys, label, type, value) {
  const body = encode(type, value);
  return { body, signer: keys.publicKey, signature: sign(keys, label, body) };
}

/** The message in a `Signed`, whose signature must hold. */
export function opened({ body, signer, signature }, label, type) {
  if (!verify(signer, label, body, signature)) throw new Error(`The signature on a ${type} does not hold.`);
  return decode(type, body);
}

export const hashOf = ({ signer, body }) => H(signer, body);
export const seatId = ({ key, since }) => hex(H16(key, String(since)));
export const tokenId = (publicKey) => hex(H16(publicKey));

export function readToken(text) {
  const all = Buffer.from(text.replace(/^cnv_/, ""), "base64url");
  const bytes = all.subarray(0, -6);
  if (!same(H(bytes).subarray(0, 6), all.subarray(-6)) || bytes[0] !== 1) throw new Error("This is no token.");
  const body = decode("TokenBody", bytes.subarray(1));
  const keys = keyPair(body.privateKey);
  return { ...body, keys, id: tokenId(keys.publicKey) };
}

export function writeToken(body, version = 1) {
  const bytes = join([version], encode("TokenBody", body));
  return `cnv_${join(bytes, H(bytes).subarray(0, 6)).toString("base64url")}`;
}

export function sharedSecretProof(secret, name, publicKey) {
  const statement = labelled("binding", JSON.stringify(["shared secret", null, name, hex(publicKey), null]));
  return join([1, 1], JSON.stringify({ tag: derive(H(secret), "shared secret", statement).toString("base64url") }));
}
