// Parts as JSON, for the protocols whose payload has no structure of its own.
import { z } from "zod";
import { base64, type JsonObject, jsonObject, parseAs } from "../../adapter/shapes.js";
import { fileOf, type Part, toBase64 } from "../model.js";

export const partLabels = {
  name: z.string().optional(),
  mediaType: z.string().optional(),
  metadata: jsonObject.optional(),
};

const parts = z.array(
  z.discriminatedUnion("kind", [
    z.object({ ...partLabels, kind: z.literal("text"), text: z.string() }),
    z.object({ ...partLabels, kind: z.literal("data"), data: z.unknown() }),
    z.object({ ...partLabels, kind: z.literal("file"), bytes: base64 }),
    z.object({ ...partLabels, kind: z.literal("link"), url: z.string() }),
  ]),
);

export function readParts(value: unknown): Part[] {
  return parseAs(parts, value, "list of parts").map((part) =>
    part.kind === "file" ? ({ ...part, ...fileOf(part.bytes) } as Part) : part,
  );
}

export function writeParts(given: Part[]): JsonObject[] {
  return given.map((part) => (part.kind === "file" ? { ...part, bytes: toBase64(part.bytes) } : { ...part }));
}
