/** The TypeScript and JavaScript samples of a page, each with the number of its first line. */
export function samplesOf(page) {
  return [...page.matchAll(/^```(?:ts|js)\n([\s\S]*?)^```$/gm)].map((match) => ({
    line: page.slice(0, match.index).split("\n").length + 1,
    code: match[1],
  }));
}

const withoutBlocks = (page) => page.replace(/^```[\s\S]*?^```$/gm, "");

/** The targets of a page's links and pictures. */
export function linksOf(page) {
  const prose = withoutBlocks(page).replace(/`[^`\n]*`/g, "");
  return [...prose.matchAll(/\]\(([^)\s]+)\)/g)].map((match) => match[1]);
}

/** The anchors of a page's headings, as GitHub makes them. */
export function anchorsOf(page) {
  return [...withoutBlocks(page).matchAll(/^#+ (.*)$/gm)].map((match) =>
    match[1]
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, "")
      .replaceAll(" ", "-"),
  );
}
