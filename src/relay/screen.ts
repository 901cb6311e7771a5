// What a request must be before grpc-js sees it. Anyone can send these, since credentials are checked later.
import { constants, type IncomingHttpHeaders, type ServerHttp2Stream } from "node:http2";
import { status } from "@grpc/grpc-js";
import { ignore } from "../core/async.js";
import { LINK_PATH } from "../transport/grpc/protocol.js";
import { weightOf } from "../transport/records.js";

export type StreamHandler = (stream: ServerHttp2Stream, headers: IncomingHttpHeaders) => void;

/** Ample for a health check. grpc-js has one limit for all methods, and would hold a megabyte for each open call. */
const MAX_ANONYMOUS_WEIGHT = 2048;

const NOT_POST = { ":status": 405, allow: "POST" };
/** Ciphertext does not shrink, and grpc-js would inflate all the messages of one network read at once. */
const COMPRESSED = {
  ":status": 200,
  "content-type": "application/grpc",
  "grpc-accept-encoding": "identity",
  "grpc-status": status.UNIMPLEMENTED,
  "grpc-message": "The relay takes no compressed messages.",
};

function refusalOf({ ":method": method, "grpc-encoding": encoding = "identity" }: IncomingHttpHeaders) {
  if (method !== "POST") return NOT_POST;
  return encoding === "identity" ? undefined : COMPRESSED;
}

/** grpc-js prints a header that it cannot take, value and all, so it gets only those that the relay reads. */
function needed({ ":path": path, "content-type": type, authorization = "" }: IncomingHttpHeaders): IncomingHttpHeaders {
  return { ":path": path, "content-type": type, ...(/^[ -~]+$/.test(authorization) && { authorization }) };
}

function limitBody(stream: ServerHttp2Stream): void {
  let weight = 0;
  stream.prependListener("data", (chunk: Buffer) => {
    weight += weightOf(chunk);
    if (weight > MAX_ANONYMOUS_WEIGHT) stream.close(constants.NGHTTP2_ENHANCE_YOUR_CALM);
  });
}

export function screened(serve: StreamHandler): StreamHandler {
  return (stream, headers) => {
    stream.on("error", ignore);
    // Answering a stream that was reset while its event waited would throw.
    if (stream.closed || stream.destroyed) return;
    const refusal = refusalOf(headers);
    if (refusal) return stream.respond(refusal, { endStream: true });
    if (headers[":path"] !== LINK_PATH) limitBody(stream);
    serve(stream, needed(headers));
  };
}
