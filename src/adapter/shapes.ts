// The wire forms of A2A, ACP and MAP messages. The A2A SDK's parser accepts anything and the other two SDKs are
// optional, so the checks live here; the tests hold them against the official ones.
import { z } from "zod";
import { ConclaveError } from "../core/errors.js";
import { quoted } from "../core/text.js";
import { isObject } from "./mcp/frame.js";

export type JsonObject = Record<string, unknown>;

export { isObject };

/** Unlike `z.record`, this keeps every key, "__proto__" too. */
export const jsonObject = z.custom<JsonObject>(isObject, "expected an object");

/** Either alphabet. One character class, because a grouped pattern overflows the stack on a large file. */
export const base64 = z.string().regex(/^[\w+/-]*={0,2}$/, "expected base64");

/** Throws `invalid_argument`, naming the first field at fault but never its value. */
export function parseAs<T>(schema: z.ZodType<T>, value: unknown, what: string): T {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const [issue] = result.error.issues;
  const place = issue?.path.length ? ` at ${quoted(issue.path.join("."))}` : "";
  throw new ConclaveError("invalid_argument", `This is not a valid ${what}${place}: ${issue?.message}.`);
}

const a2aPart = z
  .looseObject({
    text: z.string().optional(),
    raw: base64.optional(),
    url: z.string().optional(),
    data: z.unknown().optional(),
    filename: z.string().optional(),
    mediaType: z.string().optional(),
    metadata: jsonObject.optional(),
  })
  .refine(
    ({ text, raw, url, data }) => [text, raw, url, data].filter((content) => content != null).length === 1,
    "a part needs exactly one of text, raw, url and data",
  );
export type A2aWirePart = z.infer<typeof a2aPart>;

/** An A2A 1.0 `Message` as JSON. */
export const a2aMessage = z.looseObject({
  messageId: z.string().min(1),
  role: z.enum(["ROLE_USER", "ROLE_AGENT"]),
  parts: z.array(a2aPart).min(1),
  contextId: z.string().optional(),
  taskId: z.string().optional(),
  metadata: jsonObject.optional(),
  extensions: z.array(z.string()).optional(),
  referenceTaskIds: z.array(z.string()).optional(),
});

const note = z.string().nullish();
const position = z.int().nullish();
const acpPartMetadata = z.union([
  z.looseObject({
    kind: z.literal("citation").optional(),
    start_index: position,
    end_index: position,
    url: note,
    title: note,
    description: note,
  }),
  z.looseObject({
    kind: z.literal("trajectory").optional(),
    message: note,
    tool_name: note,
    tool_input: jsonObject.nullish(),
    tool_output: jsonObject.nullish(),
  }),
]);

export const acpPart = z
  .looseObject({
    name: note,
    content_type: note,
    content: note,
    content_encoding: z.enum(["plain", "base64"]).nullish(),
    content_url: z.string().refine(isUrl, "expected a URL").nullish(),
    metadata: acpPartMetadata.nullish(),
  })
  .refine((part) => part.content == null || part.content_url == null, "give content or content_url, not both")
  .refine((part) => part.content_encoding !== "base64" || base64.safeParse(part.content ?? "").success, "bad base64");

/** An Agent Communication Protocol `Message`. */
export const acpMessage = z.object({
  role: z
    .string()
    .regex(/^(user|agent(\/[\w-]+)?)$/, 'expected "user", "agent" or "agent/NAME"')
    .default("user"),
  parts: z.array(acpPart),
  created_at: z.iso.datetime().nullish(),
  completed_at: z.iso.datetime().nullish(),
});

/** A MAP `Message`. The SDK's types and its schema disagree on addresses and `meta`, so either's are accepted. */
export const mapMessage = z.looseObject({
  id: z.string(),
  from: z.string(),
  to: z.union([z.string(), jsonObject]),
  timestamp: z.int(),
  payload: z.unknown().optional(),
  meta: z.looseObject({ correlationId: z.string().optional(), isResult: z.boolean().optional() }).optional(),
  _meta: jsonObject.optional(),
});

export function isUrl(text: string): boolean {
  return URL.canParse(text);
}
