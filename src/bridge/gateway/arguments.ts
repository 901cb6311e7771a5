import { isObject, type JsonObject } from "../../adapter/shapes.js";
import { ConclaveError } from "../../core/errors.js";
import { dataOrText, type Part } from "../model.js";
import { summaryOf } from "./call.js";

/**
 * A message as the object that `schema` describes: a data part, text that is a JSON object, or the text as the value
 * of the one field that the schema requires or has.
 */
export function argumentsOf(parts: Part[], schema: JsonObject = {}): JsonObject {
  for (const part of parts) {
    const content = part.kind === "text" ? dataOrText(part.text) : part;
    if (content.kind === "data" && isObject(content.data)) return content.data;
  }
  const properties = isObject(schema.properties) ? schema.properties : {};
  const required: unknown[] = Array.isArray(schema.required) ? schema.required : [];
  const fields = required.length > 0 ? required.map(String) : Object.keys(properties);
  const text = summaryOf(parts);
  const [field] = fields;
  if (field === undefined || (text === "" && required.length === 0)) return {};
  if (fields.length > 1) {
    throw new ConclaveError("invalid_argument", `Send a data part that is an object, with ${fields.join(", ")}.`);
  }
  const property = properties[field];
  const value = isObject(property) && property.type === "string" ? undefined : dataOrText(text);
  return { [field]: value?.kind === "data" ? value.data : text };
}
