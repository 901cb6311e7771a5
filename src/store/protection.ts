// How values lie on disk: encrypted under a passphrase, or else in clear behind a checksum. Both bind a value to its key.
import { randomBytes, scrypt } from "node:crypto";
import { EMPTY, equal, utf8 } from "../core/bytes.js";
import { box, sha256, unbox } from "../core/crypto.js";
import { ConclaveError } from "../core/errors.js";

export interface Protection {
  seal(key: string, value: Uint8Array): Uint8Array;
  /** Gives `undefined` if the bytes are not what `seal` made for this key. */
  open(key: string, sealed: Uint8Array): Uint8Array | undefined;
}

const CHECKSUM_BYTES = 8;
const SALT_BYTES = 16;
/** 32 MiB, three times over. Part of the store's format. */
const SCRYPT = { N: 2 ** 15, r: 8, p: 3, maxmem: 64 * 1024 * 1024 };
/** What the header is sealed under in place of a key. */
const HEADER = "\0header";

const checksum = (key: string, value: Uint8Array): Uint8Array =>
  sha256(utf8(`${key}\0`), value).subarray(0, CHECKSUM_BYTES);

/** SQLite checks its own structure, but would hand back a damaged value as it is. */
const CHECKSUMMED: Protection = {
  seal: (key, value) => Buffer.concat([checksum(key, value), value]),
  open(key, sealed) {
    const value = sealed.subarray(CHECKSUM_BYTES);
    return equal(sealed.subarray(0, CHECKSUM_BYTES), checksum(key, value)) ? value : undefined;
  },
};

async function encrypted(passphrase: string, salt: Uint8Array): Promise<Protection> {
  const secret = await new Promise<Uint8Array>((resolve, reject) => {
    scrypt(passphrase.normalize("NFC"), salt, 32, SCRYPT, (error, key) => (error ? reject(error) : resolve(key)));
  });
  return {
    seal: (key, value) => box(secret, value, utf8(key)),
    open: (key, sealed) => unbox(secret, sealed, utf8(key)),
  };
}

/**
 * The protection of a new store, and the header that recalls it: a salt and a proof of the passphrase, or nothing. The
 * header's own checksum tells damage from a wrong passphrase.
 */
export async function newProtection(passphrase: string | undefined): Promise<[Protection, header: Uint8Array]> {
  if (passphrase === undefined) return [CHECKSUMMED, CHECKSUMMED.seal(HEADER, EMPTY)];
  const salt = randomBytes(SALT_BYTES);
  const protection = await encrypted(passphrase, salt);
  return [protection, CHECKSUMMED.seal(HEADER, Buffer.concat([salt, protection.seal(HEADER, EMPTY)]))];
}

/** The protection that a header describes, or `undefined` if the header is damaged. `subject` names the store. */
export async function recallProtection(
  header: Uint8Array,
  passphrase: string | undefined,
  subject: string,
): Promise<Protection | undefined> {
  const content = CHECKSUMMED.open(HEADER, header);
  if (!content) return undefined;
  if (content.length === 0) {
    if (passphrase === undefined) return CHECKSUMMED;
    throw new ConclaveError(
      "invalid_argument",
      `${subject} was created without a passphrase. Leave the passphrase out, or use a new folder.`,
    );
  }
  if (passphrase === undefined) {
    throw new ConclaveError("invalid_argument", `${subject} is encrypted. Give its passphrase.`);
  }
  const protection = await encrypted(passphrase, content.subarray(0, SALT_BYTES));
  if (protection.open(HEADER, content.subarray(SALT_BYTES))) return protection;
  throw new ConclaveError("unauthenticated", `${subject} does not open: the passphrase is wrong.`);
}
