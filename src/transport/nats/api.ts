// Requests and answers of the JetStream API.
import type { ApiError } from "@nats-io/jetstream";
import type { Msg } from "@nats-io/transport-node";
import { ConclaveError } from "../../core/errors.js";
import { printable } from "../../core/text.js";
import type { Link } from "./link.js";

/** JetStream's `err_code` values. */
export const API_ERROR = {
  accountFull: 10002,
  serverFull: 10023,
  noMessage: 10037,
  offForAccount: 10039,
  storageExceeded: 10047,
  messageTooLarge: 10054,
  noStream: 10059,
  notClustered: 10074,
  off: 10076,
  storeFailed: 10077,
  sealed: 10109,
} as const;

export type Answer<T> = (T & { error?: undefined }) | { error: ApiError };

export function parseAnswer<T>(reply: Msg): Answer<T> {
  try {
    const answer = reply.json<Answer<T> | null>();
    if (answer && typeof answer === "object") return answer;
  } catch {
    // Reported below.
  }
  throw new ConclaveError("unavailable", "something other than JetStream answered");
}

export async function call<T>(link: Link, action: string, body?: object): Promise<Answer<T>> {
  return parseAnswer(await link.request(`$JS.API.${action}`, body ? JSON.stringify(body) : ""));
}

export function reasonOf(error: ApiError): string {
  return printable(String(error.description).slice(0, 200));
}

/** For an error that may pass, as most do while servers stop, start or vote. */
export function passing(error: ApiError): ConclaveError {
  return new ConclaveError("unavailable", reasonOf(error), { cause: error });
}
