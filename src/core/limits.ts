const KiB = 1024;
const MiB = 1024 * KiB;

export const MAX_MESSAGE_BYTES = 64 * MiB;
/** The UTF-8 bytes of all header names and values of one message. */
export const MAX_HEADER_BYTES = 16 * KiB;
/** A message id, a protocol tag or a content type. */
export const MAX_LABEL_BYTES = 256;
export const MAX_RECORD_BYTES = 512 * KiB;
export const MAX_NAME_PART_BYTES = 128;
export const MAX_MEMBERS = 1000;
export const MAX_PROOF_BYTES = 12 * KiB;
export const MAX_UNCONFIRMED_BYTES = 256 * MiB;
export const MAX_UNREAD_BYTES = 256 * MiB;
export const MAX_REMEMBERED_IDS = 100_000;
export const DEFAULT_RELAY_PORT = 46380;
export const DEFAULT_RETENTION_SECONDS = 7 * 24 * 3600;
