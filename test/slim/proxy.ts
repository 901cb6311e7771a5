// Stands between one client and its node, and drops or alters frames.
import { join } from "node:path";
import { Client, credentials, Metadata, Server, ServerCredentials } from "@grpc/grpc-js";
import { onTestFinished } from "vitest";
import { Message, SessionMessageType } from "../../src/slim/generated/dataplane.js";
import { tempDir } from "../support/processes.js";

const path = "/dataplane.proto.v1.DataPlaneService/OpenChannel";
const encode = (message) => Buffer.from(Message.encode(message).finish());
const decode = (bytes) => Message.decode(bytes);

/** `proxy.drop` sees each published frame as { direction, type, id, publish }. It may alter `publish` too. */
export async function startProxy(node) {
  const url = `unix://${join(tempDir(), "proxy.sock")}`;
  const upstream = new Client(node, credentials.createInsecure());
  const server = new Server();
  const calls = new Set();
  let held = false;
  const proxy = {
    url,
    dropped: 0,
    drop: (_frame) => false,
    /** Ends every link, as a failing network would, and turns new ones away until `release`. */
    hold() {
      held = true;
      for (const call of calls) call.cancel();
    },
    release() {
      held = false;
    },
  };
  const forward = (from, to, direction) => {
    from.on("data", (message) => {
      const publish = message.messageType?.$case === "publish" && message.messageType.value;
      const type = publish && SessionMessageType[publish.session.sessionMessageType];
      if (publish && proxy.drop({ direction, type, id: publish.session.messageId, publish })) proxy.dropped++;
      else to.write(message);
    });
  };
  const method = {
    path,
    requestStream: true,
    responseStream: true,
    requestDeserialize: decode,
    responseSerialize: encode,
  };
  server.addService(
    { open: method },
    {
      open(client) {
        if (held) return void client.end();
        // Official clients send nothing before they have the response headers.
        client.sendMetadata(new Metadata());
        const call = upstream.makeBidiStreamRequest(path, encode, decode);
        calls.add(call);
        call.on("error", () => client.end()).on("status", () => calls.delete(call));
        client.on("error", () => {}).on("cancelled", () => call.cancel());
        forward(client, call, "out");
        forward(call, client, "in");
      },
    },
  );
  await new Promise((resolve) => server.bindAsync(url, ServerCredentials.createInsecure(), resolve));
  onTestFinished(() => {
    server.forceShutdown();
    upstream.close();
  });
  return proxy;
}
