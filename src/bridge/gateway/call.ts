// The neutral call. Each protocol has one back end that makes calls and one front end that takes them.

import type { JsonObject } from "../../adapter/shapes.js";
import { ConclaveError } from "../../core/errors.js";
import { type Part, textOf } from "../model.js";
import { digest } from "../route.js";

/** An MCP tool, an A2A skill or an ACP agent. */
export interface Skill {
  /** As the back end knows it. */
  id: string;
  description: string;
  /** Set where the input is arguments, not a message. */
  inputSchema?: JsonObject;
}

export interface CallRequest {
  skill: Skill;
  parts: Part[];
  /** From `ownerOf`. */
  owner: string;
  /** The caller's name for a series of calls. */
  conversationId: string;
  /** Cancels the work at the far end. */
  signal: AbortSignal;
}

export type CallEvent =
  | { type: "progress"; text: string; progress?: number; total?: number }
  /** Without `append`, the parts replace the earlier ones under this id. */
  | { type: "output"; id: string; parts: Part[]; append: boolean }
  /** The call rests until `next` is given the answer. */
  | { type: "question"; parts: Part[]; schema?: JsonObject };

/** Ends when the work is done, and throws if it failed. */
export type Call = AsyncGenerator<CallEvent, void, Part[] | undefined>;

export interface Backend {
  name: string;
  description: string;
  skills: Skill[];
  call(request: CallRequest): Call;
  close(): Promise<void>;
}

/** How to reach an HTTP back end. */
export interface Endpoint {
  fetch: typeof fetch;
  url: string;
}

/** The far end cancelled the work of its own accord. */
export function cancelledThere(): ConclaveError {
  return new ConclaveError("aborted", "The agent cancelled the work.");
}

export function reasonOf(error: unknown): string {
  return error instanceof Error ? error.message : "The call failed.";
}

/** What a person can read of the parts. */
export function summaryOf(parts: Part[]): string {
  return parts.flatMap((part) => (part.kind === "file" ? [] : textOf(part))).join("\n");
}

/** The far end sees one caller, the gateway. This UUID keeps its callers out of each other's conversations. */
export function scopedId({ owner, conversationId }: CallRequest): string {
  const hex = digest("conversation", owner, conversationId).toString("hex");
  return hex.replace(/(.{8})(.{4}).(.{3}).(.{3})/, "$1-$2-8$3-8$4-");
}

/** The skills by names that MCP and ACP accept. */
export function byPlainName(skills: Skill[]): Map<string, Skill> {
  const named = new Map<string, Skill>();
  for (const skill of skills) {
    const stem = skill.id.replace(/[^\w-]+/g, "_").slice(0, 58) || "agent";
    let name = stem;
    for (let count = 2; named.has(name); count++) name = `${stem}_${count}`;
    named.set(name, skill);
  }
  return named;
}

/** For protocols that have no place for a schema. */
export function describe({ description, inputSchema }: Skill): string {
  return inputSchema ? `${description}\n\nInput, as JSON Schema: ${JSON.stringify(inputSchema)}` : description;
}

/** A question, with the form of its answer as a further part. */
export function questionOf({ parts, schema }: { parts: Part[]; schema?: JsonObject }): Part[] {
  return schema ? [...parts, { kind: "data", data: { requestedSchema: schema } }] : parts;
}
