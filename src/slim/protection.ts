import { equal } from "../core/bytes.js";
import type { CredentialCheck, SlimLeaf, SlimMlsGroup } from "../mls/slim-group.js";
import type { DataFrame } from "./endpoint.js";
import type { Seat } from "./roster.js";
import type { Tokens } from "./tokens.js";

export interface Opened {
  /** The id of the signer's seat. Absent where nothing is signed. */
  readonly senderId: string | undefined;
  readonly plaintext: Uint8Array;
  readonly first: boolean;
}

/** How a session's data is protected. */
export interface Protection {
  epoch(): bigint;
  seal(plaintext: Uint8Array, authenticatedData: Uint8Array): Promise<Uint8Array>;
  /** Rejects for a frame that is not authentic. */
  open(frame: DataFrame): Promise<Opened | "early" | "late">;
}

export const PLAINTEXT: Protection = {
  epoch: () => 2n ** 64n - 1n,
  seal: async (plaintext) => plaintext,
  open: async ({ blob }) => ({ senderId: undefined, plaintext: blob, first: false }),
};

/** `group` is asked each time, because rejoining replaces it. */
export function encryption(group: () => SlimMlsGroup): Protection {
  return {
    epoch: () => group().epoch,
    seal: (plaintext, authenticatedData) => group().seal(plaintext, authenticatedData),
    async open({ blob, authenticatedData }): Promise<Opened | "early" | "late"> {
      const opened = await group().open(blob, authenticatedData);
      return typeof opened === "string" ? opened : { ...opened, senderId: opened.sender.id };
    },
  };
}

/** Freshness is checked where a member is admitted, and on each control message. */
export function credentialCheck(tokens: Tokens): CredentialCheck {
  return (token, publicKey) =>
    tokens.verify(token, { expired: true }).then(
      (claims) => equal(claims.publicKey, publicKey),
      () => false,
    );
}

export function seatsOf(group: SlimMlsGroup, tokens: Tokens): Seat[] {
  return group.leaves().map(({ id, token, seat }: SlimLeaf) => ({ id, subject: tokens.subjectOf(token), tag: seat }));
}
