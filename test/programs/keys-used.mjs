// Notes which key each of this process's ciphertexts was made with.
import { Group } from "../../dist/mls/index.js";

/** A record ends as its ciphertext does. */
export const tail = (bytes) => Buffer.from(bytes.subarray(-16)).toString("hex");

/** By the ciphertext's tail: its epoch, leaf and generation. */
export const keysUsed = new Map();

const { encrypt } = Group.prototype;
Group.prototype.encrypt = function (...args) {
  const key = `${tail(this.authenticator)}/${this.ownIndex}/${this.sendGeneration}`;
  const ciphertext = encrypt.apply(this, args);
  keysUsed.set(tail(ciphertext), key);
  return ciphertext;
};
