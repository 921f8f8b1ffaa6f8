/** Far above any real metadata, key set, token reply or profile. */
export const MAX_REPLY_BYTES = 1024 * 1024;

/** Stops at the limit, which also ends the transfer. */
export async function readReply(body: AsyncIterable<Uint8Array>, maxBytes: number): Promise<Buffer> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of body) {
    size += chunk.length;
    if (size > maxBytes) throw new Error(`the reply is larger than ${maxBytes} bytes`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/**
 * A fetch() that fails past `MAX_REPLY_BYTES`, counted after decompression. It reads the body before it returns, since
 * the OAuth libraries would report a body that breaks off as bad JSON.
 */
export async function cappedFetch(url: string, options: RequestInit): Promise<Response> {
  const response = await fetch(url, options);
  const { body, status, headers } = response;
  if (body === null) return response;
  return new Response(await readReply(body, MAX_REPLY_BYTES), { status, headers });
}
