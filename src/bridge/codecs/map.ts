import { isObject, mapMessage, parseAs } from "../../adapter/shapes.js";
import { type Codec, compact, JSON_TYPE, type Part, stash, unstash } from "../model.js";
import { readParts, writeParts } from "./parts.js";

const PARTS = "conclave.parts";

function isList(payload: unknown): payload is { [PARTS]: unknown } {
  return isObject(payload) && PARTS in payload;
}

/** The payload that a MAP agent would have written for these parts, if there is one. */
function plainPayload([part, ...others]: Part[]): unknown {
  if (others.length > 0) return undefined;
  if (part?.kind === "text") return part.text;
  return part?.kind === "data" && typeof part.data !== "string" && !isList(part.data) ? part.data : undefined;
}

function readPayload(payload: unknown): Part {
  return typeof payload === "string" ? { kind: "text", text: payload } : { kind: "data", data: payload };
}

function textIn(value: unknown): string | undefined {
  return typeof value === "string" ? value : undefined;
}

/** The payload is a MAP `Message`. */
export const map: Codec = {
  expresses: ["id", "sentAt", "role", "replyTo", "metadata"],

  asRead(part, message) {
    const payload = plainPayload(message.parts);
    return payload === undefined ? part : readPayload(payload);
  },

  read(message) {
    const wire = parseAs(mapMessage, message.json(), "MAP message");
    const { id, from, to, timestamp, payload = null, meta, _meta, ...rest } = wire;
    const { correlationId, isResult, ...otherMeta } = meta ?? {};
    const { conclave: note, ...own } = _meta ?? {};
    const mail = isObject(otherMeta.mail) ? otherMeta.mail : {};
    const fields = {
      ...rest,
      from: note === undefined ? from : undefined,
      to: isObject(to) && to.broadcast === true ? undefined : to,
      meta: compact(otherMeta),
    };
    return {
      id,
      sentAt: timestamp,
      role: isResult ? "agent" : "user",
      conversationId: textIn(mail.conversationId),
      replyTo: correlationId ?? textIn(mail.inReplyTo),
      metadata: stash("map", fields, own),
      parts: isList(payload) ? readParts(payload[PARTS]) : [readPayload(payload)],
      note,
    };
  },

  write(message, note) {
    const { fields, metadata } = unstash("map", message.metadata);
    const payload = plainPayload(message.parts);
    const wire = {
      to: { broadcast: true },
      ...fields,
      id: message.id,
      from: message.sender,
      timestamp: message.sentAt,
      payload: payload === undefined ? { [PARTS]: writeParts(message.parts) } : payload,
      meta: compact({
        ...(isObject(fields.meta) ? fields.meta : {}),
        correlationId: message.replyTo,
        isResult: message.role === "agent" || undefined,
      }),
      _meta: { ...metadata, conclave: note },
    };
    return { contentType: JSON_TYPE, payload: JSON.stringify(parseAs(mapMessage, wire, "MAP message")) };
  },
};
