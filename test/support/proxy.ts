import { connect, createServer } from "node:net";
import { onTestFinished } from "vitest";

/** A TCP proxy on loopback in front of `target` (a URL), closed when the test ends. `url` has the target's scheme. */
export async function startProxy(target) {
  let upstream = new URL(target);
  const links = new Set();
  const state = { refusing: false, stalled: false, delayMs: 0, cutAfterBytes: Infinity };
  const counts = { connections: 0, bytesUp: 0, bytesDown: 0 };

  const server = createServer({ noDelay: true }, (client) => {
    client.on("error", () => {});
    if (state.refusing) return void client.destroy();
    counts.connections++;
    const remote = connect({ host: upstream.hostname, port: Number(upstream.port), noDelay: true });
    const link = { stalled: state.stalled, deaf: false, down: 0, held: [], sockets: [client, remote] };
    links.add(link);
    forward(link, client, remote, "bytesUp");
    forward(link, remote, client, "bytesDown");
  });

  function forward(link, from, to, counter) {
    let delayed = null;
    const inOrder = (step) => {
      const run = () => (link.stalled ? link.held.push(step) : step());
      if (state.delayMs === 0 && !delayed) return run();
      const due = new Promise((resolve) => setTimeout(resolve, state.delayMs));
      delayed = Promise.all([delayed, due]).then(run);
    };
    from.on("data", (chunk) => {
      const down = counter === "bytesDown";
      if (down && link.deaf) return;
      if (link.stalled) from.pause();
      inOrder(() => {
        counts[counter] += chunk.length;
        if (!down) return void (to.write(chunk) || from.pause());
        const room = state.cutAfterBytes - link.down;
        link.down += chunk.length;
        if (chunk.length > room) to.write(chunk.subarray(0, Math.max(0, room)), () => destroy(link));
        else if (!to.write(chunk)) from.pause();
      });
    });
    to.on("drain", () => link.stalled || from.resume());
    from.on("error", () => {});
    from.on("close", () => inOrder(() => to.end(() => destroy(link))));
  }

  function destroy(link) {
    links.delete(link);
    for (const socket of link.sockets) socket.destroy();
  }

  const cut = () => links.forEach(destroy);
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  const { port } = server.address();
  onTestFinished(() => {
    cut();
    return new Promise((resolve) => server.close(() => resolve()));
  });

  return {
    url: `${upstream.protocol}//127.0.0.1:${port}`,
    port,
    /** Connections accepted, and bytes passed towards the target (up) and back (down). */
    counts,
    /** Destroys the open connections. New ones pass. */
    cut,
    /** Destroys the open connections and every new one, until `restore`. */
    down() {
      state.refusing = true;
      cut();
    },
    /** Stops forwarding without closing, until `restore`. New connections pass unless `all` is set. */
    stall({ all = false } = {}) {
      state.stalled = all;
      for (const link of links) link.stalled = true;
    },
    /** Drops what the target sends on the open connections, while requests still reach it. Follow it with `cut`. */
    dropAnswers() {
      for (const link of links) link.deaf = true;
    },
    /** Delays each direction. */
    delay(ms) {
      state.delayMs = ms;
    },
    /** Cuts each connection once the target has sent this many bytes on it. */
    cutAfter(bytes) {
      state.cutAfterBytes = bytes;
    },
    /** Sends new connections to another address. */
    retarget(url) {
      upstream = new URL(url);
    },
    /** Undoes `down`, `stall`, `delay` and `cutAfter`. */
    restore() {
      Object.assign(state, { refusing: false, stalled: false, delayMs: 0, cutAfterBytes: Infinity });
      for (const link of links) {
        link.stalled = false;
        for (const step of link.held.splice(0)) step();
        for (const socket of link.sockets) socket.resume();
      }
    },
  };
}
