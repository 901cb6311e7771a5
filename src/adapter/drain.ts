/** Reads to the end, for what the reading itself brings about. */
export async function drain(items: AsyncIterable<unknown>): Promise<void> {
  for await (const _ of items);
}
