// The requests that a home's holder takes, and their parameters. Ranges are the library's to check.
import { z } from "zod";
import { ConclaveError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";

const channel = z.string();
const role = z.enum(["moderator", "member"]);
const timeoutMs = z.number().nonnegative();
const strings = z.custom<Record<string, string>>(
  // Unlike z.record, this keeps a header that is called "__proto__".
  (value) => typeof value === "object" && value !== null && !Array.isArray(value),
);

const outgoing = z
  .strictObject({
    id: z.string().optional(),
    protocol: z.string().optional(),
    contentType: z.string().optional(),
    headers: strings.optional(),
    text: z.string().optional(),
    base64: z
      .string()
      .refine((text) => text.length % 4 === 0 && !/[^A-Za-z0-9+/=]|=[^=]/.test(text), "expected base64")
      .optional(),
  })
  .refine(({ text, base64 }) => (text === undefined) !== (base64 === undefined), "expected either text or base64");

const entry = z.strictObject({
  channel,
  channelId: z.string(),
  id: z.string(),
  from: z.strictObject({ name: z.string(), id: z.string(), verified: z.boolean() }),
  sentAt: z.string(),
  thread: z.string(),
  replyTo: z.string().optional(),
  text: z.string().max(65_536),
  omitted: z.string().optional(),
});

const SCHEMAS = {
  channels: z.strictObject({ channel: channel.optional() }),
  create: z.strictObject({ name: z.string(), receive: z.boolean().optional() }),
  join: z.strictObject({ token: z.string(), receive: z.boolean().optional(), timeoutMs: timeoutMs.optional() }),
  accept: z.strictObject({ channel, timeoutMs: timeoutMs.optional() }),
  members: z.strictObject({ channel }),
  invite: z.strictObject({
    channel,
    maxUses: z.number().optional(),
    ttlSeconds: z.number().optional(),
    role: role.optional(),
    name: z.string().optional(),
    replace: z.string().optional(),
  }),
  token: z.strictObject({ channel, token: z.string() }),
  revoke: z.strictObject({ channel, token: z.string() }),
  add: z.strictObject({ channel, names: z.array(z.string()), timeoutMs: timeoutMs.optional() }),
  remove: z.strictObject({ channel, member: z.string() }),
  role: z.strictObject({ channel, member: z.string(), role }),
  rotate: z.strictObject({ channel }),
  leave: z.strictObject({ channel }),
  delete: z.strictObject({ channel }),
  send: z.strictObject({ channel, messages: z.array(outgoing) }),
  progress: z.strictObject({ channel, id: z.string() }),
  receive: z.strictObject({
    channel: channel.optional(),
    max: z.int().min(1).optional(),
    timeoutMs: timeoutMs.optional(),
  }),
  ack: z.strictObject({ receipts: z.array(z.string()), release: z.boolean().optional() }),
  remember: z.strictObject({ entries: z.array(entry) }),
  recall: z.strictObject({
    channelId: z.string().optional(),
    id: z.string().optional(),
    thread: z.string().optional(),
    words: z.array(z.string()).optional(),
    limit: z.int().min(1).max(200),
  }),
};

export type Method = keyof typeof SCHEMAS;
export type Params<Name extends Method> = z.infer<(typeof SCHEMAS)[Name]>;
export type Outgoing = z.infer<typeof outgoing>;
export type HistoryEntry = z.infer<typeof entry>;

/** Checks a request that came over the socket. */
export function checkRequest(method: unknown, params: unknown): [Method, Params<Method>] {
  if (typeof method !== "string" || !Object.hasOwn(SCHEMAS, method)) {
    const known = Object.keys(SCHEMAS).join(", ");
    throw new ConclaveError("invalid_argument", `There is no method ${quoted(String(method))}. Use one of ${known}.`);
  }
  const parsed = SCHEMAS[method as Method].safeParse(params ?? {});
  if (parsed.success) return [method as Method, parsed.data];
  const [issue] = parsed.error.issues;
  const place = ["params", ...(issue?.path ?? [])].join(".");
  throw new ConclaveError("invalid_argument", `The request ${method} is not valid at ${place}: ${issue?.message}.`);
}
