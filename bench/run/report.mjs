// The benchmark's results as Markdown tables and as a chart.
const LABELS = {
  peer: "SLIM bindings",
  memory: "Conclave, memory",
  durable: "Conclave, durable",
  nats: "Conclave, NATS",
};
const COLOURS = { memory: "#1f6feb", durable: "#2da44e", nats: "#bf8700" };

const figure = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 });

function table(rows) {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  const line = (cells) => `| ${cells.map((cell, column) => cell.padEnd(widths[column])).join(" | ")} |`;
  return [line(rows[0]), line(widths.map((width) => "-".repeat(width))), ...rows.slice(1).map(line)].join("\n");
}

export function tables({ compared, alone }) {
  const sideBySide = compared.flatMap(({ title, unit, results }) =>
    Object.entries(results).map(([system, { how, value, min, max, p99, timesPeer }], index) => [
      index === 0 ? title : "",
      system === "peer" ? `${LABELS.peer} (${how.slice(5)})` : LABELS[system],
      `${figure(value)} ${unit}${p99 ? `, p99 ${figure(p99)}` : ""}`,
      `${figure(min)} to ${figure(max)}`,
      timesPeer && system !== "peer" ? `${figure(timesPeer)}x` : "",
    ]),
  );
  const own = alone.map(([what, value, unit]) => [what, `${figure(value)} ${unit}`]);
  const parts = [
    [["Work", "System", "Median", "Range", "Speed against SLIM"], ...sideBySide],
    [["Conclave alone", "Result"], ...own],
  ];
  return parts
    .filter((rows) => rows.length > 1)
    .map(table)
    .join("\n\n");
}

/** Bars on a logarithmic scale, from the line at which Conclave and the peer are equally fast. */
export function chart({ compared }) {
  const [left, width, bar] = [290, 470, 15];
  const x = (ratio) => (left + ((Math.log2(Math.max(ratio, 1 / 8)) + 3) / 10) * width).toFixed(1);
  const text = (at, y, words, anchor = "start") => `<text x="${at}" y="${y}" text-anchor="${anchor}">${words}</text>`;
  const shapes = [];
  let y = 60;
  for (const { title, results } of compared) {
    shapes.push(text(left - 12, y + 28, title, "end"));
    for (const [system, fill] of Object.entries(COLOURS)) {
      const ratio = results[system]?.timesPeer;
      if (ratio) {
        const [from, to] = [x(Math.min(ratio, 1)), x(Math.max(ratio, 1))];
        shapes.push(
          `<rect x="${from}" y="${y}" width="${(to - from).toFixed(1)}" height="${bar - 2}" fill="${fill}"/>`,
        );
        shapes.push(text(Number(to) + 5, y + 11, `${figure(ratio)}x`));
      }
      y += bar;
    }
    y += 14;
  }
  const grid = [0.25, 1, 4, 16, 64].flatMap((ratio) => [
    `<path d="M${x(ratio)} 52V${y}" stroke="${ratio === 1 ? "#57606a" : "#d8dee4"}"/>`,
    text(x(ratio), y + 16, ratio === 1 ? "as fast as SLIM" : `${ratio}x`, "middle"),
  ]);
  const legend = Object.entries(COLOURS).flatMap(([system, fill], index) => [
    `<rect x="${left + index * 155}" y="20" width="12" height="12" fill="${fill}"/>`,
    text(left + index * 155 + 17, 31, LABELS[system]),
  ]);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="780" height="${y + 30}" font-family="sans-serif" font-size="13" fill="#24292f">`,
    "<title>Conclave's speed against the official SLIM bindings</title>",
    '<rect width="100%" height="100%" fill="#fff"/>',
    ...grid,
    ...legend,
    ...shapes,
    "</svg>\n",
  ].join("\n");
}
