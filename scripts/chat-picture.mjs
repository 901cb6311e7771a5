// Draws docs/chat.svg from a real `conclave chat` in a pseudo-terminal. It needs a build, and `script` from util-linux.
// Usage: node scripts/chat-picture.mjs [DIST_FOLDER]
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import xterm from "@xterm/headless";
import { ROOT } from "./tools.mjs";

const [COLS, ROWS, CELL_WIDTH, LINE_HEIGHT, MARGIN] = [88, 24, 8.4, 20, 18];
const PALETTE = { 1: "#ff7b72", 2: "#7ee787", 3: "#e3b341", 4: "#79c0ff", 5: "#d2a8ff", 6: "#56d4dd" };

const dist = resolve(process.argv[2] ?? join(ROOT, "dist"));
const { createAgent } = await import(pathToFileURL(join(dist, "index.js")));
const { startRelay } = await import(pathToFileURL(join(dist, "relay/index.js")));
const relay = await startRelay({ port: 0 });
const home = mkdtempSync(join(tmpdir(), "conclave-picture-"));
const CLI = join(dist, "cli/main.js");
const env = { PATH: process.env.PATH, TERM: "xterm-256color", CONCLAVE_HOME: home, NODE: process.execPath, CLI };
const conclave = async (...args) => (await promisify(execFile)(process.execPath, [CLI, ...args], { env })).stdout;

await conclave("create", "acme/team/release", "--name", "acme/team/alice", "--relay", relay.url);
const token = await conclave("invite", "release", "--uses", "2");
const terminal = new xterm.Terminal({ cols: COLS, rows: ROWS, allowProposedApi: true });
terminal.write("$ conclave chat release\r\n");
const command = `stty cols ${COLS} rows ${ROWS}; exec "$NODE" "$CLI" chat release`;
const chat = spawn("script", ["-qefc", command, "/dev/null"], { env });
chat.stdout.on("data", (bytes) => terminal.write(bytes));
const screen = terminal.buffer.active;
const rows = () => Array.from({ length: screen.cursorY + 1 }, (_, row) => screen.getLine(row));

async function shown(text) {
  for (let tries = 0; !rows().some((line) => line.translateToString().includes(text)); tries++) {
    if (tries > 1500) throw new Error(`The chat never showed "${text}".`);
    await sleep(20);
  }
}

const agents = [];
async function arrives(name) {
  const agent = await createAgent({ name, relay: relay.url });
  agents.push(agent);
  const channel = await agent.join(token.trim());
  await shown(`${name} joined`);
  return (text) => channel.send(text).then(() => shown(text));
}

function types(text) {
  chat.stdin.write(text);
  return shown(text.trim());
}

function draw() {
  const lines = rows().map((line, row) => {
    const runs = [];
    for (let column = 0; column < line.translateToString(true).length; column++) {
      const cell = line.getCell(column);
      const fill = cell.isDim() ? "#8b949e" : (PALETTE[cell.getFgColor()] ?? "#e6edf3");
      const style = `fill="${fill}"${cell.isBold() ? ' font-weight="bold"' : ""}`;
      if (runs.at(-1)?.style !== style) runs.push({ style, text: "" });
      runs.at(-1).text += (cell.getChars() || " ").replace(/[&<>]/, (character) => `&#${character.charCodeAt(0)};`);
    }
    const spans = runs.map(({ style, text }) => `<tspan ${style}>${text}</tspan>`).join("");
    const cursor = row === screen.cursorY ? '<tspan fill="#e6edf3">▌</tspan>' : "";
    return `<text x="${MARGIN}" y="${MARGIN + 15 + row * LINE_HEIGHT}" xml:space="preserve">${spans}${cursor}</text>`;
  });
  const [width, height] = [Math.ceil(COLS * CELL_WIDTH) + 2 * MARGIN, lines.length * LINE_HEIGHT + 2 * MARGIN];
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" font-family="Menlo, Consolas, 'DejaVu Sans Mono', monospace" font-size="14">
<title>conclave chat in a terminal</title>
<rect width="100%" height="100%" rx="8" fill="#0d1117"/>
${lines.join("\n")}
</svg>
`;
}

try {
  await shown("alice>");
  const builder = await arrives("acme/ci/builder");
  const reviewer = await arrives("acme/ai/reviewer");
  await types("Is 2.4 ready to ship?\r");
  await builder("The build is green on all three platforms.");
  await reviewer("One concern: the migration drops a column that 2.3 still reads.");
  await types("/members\r");
  await shown("unverified");
  await types("Then keep the column until");
  await builder("Holding the release.");
  await sleep(200);
  writeFileSync(join(ROOT, "docs", "chat.svg"), draw());
} finally {
  chat.stdin.write("\x03");
  await once(chat, "close");
  await Promise.all(agents.map((agent) => agent.close()));
  await relay.close();
  rmSync(home, { recursive: true, force: true });
}
