import { expect, test } from "vitest";
import { texts } from "../support/agents.js";
import { backends } from "../support/relays.js";
import { connected, next, proven, SERVICE } from "./support.js";
for (const b of backends) test(b.name, async () => {
  const relay = await b.start();
  const { near, far, server, client } = await connected(relay);
  await near.send("a"); expect(await texts(far,1)).toEqual(["a"]);
  const big = Promise.all(Array.from({length:20},()=>far.send(new Uint8Array(1<<20))));
  await texts(near,20); await big;
  void near.send("b"); await near.close();
  const all=[]; for await (const m of far.messages()) all.push([m.text(), m.from.name]);
  expect(all).toEqual([["b","acme/team/client"]]); expect(far.closed).toEqual(["peer_closed"]); expect(far.gaps).toEqual([]);
  const l = await (await proven("service", relay)).listen();
  const s = await (await proven("c", relay)).dial(SERVICE);
  expect(s.peer.verified).toBe(true); expect((await next(l)).peer.verified).toBe(true);
  expect([...server.warnings, ...client.warnings]).toEqual([]);
});
