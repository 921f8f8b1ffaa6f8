import type { Reply } from '../../oauth/protocol/endpoint.js';

/** What scripts of other origins may read, beside the usual headers. */
export const EXPOSED_HEADERS = ['WWW-Authenticate', 'Retry-After', 'DPoP-Nonce'];

export type EncodedReply = { status: number; headers: Record<string, string>; text: string };

export function encodeReply({ status = 200, body, headers: own }: Reply): EncodedReply {
  const headers: Record<string, string> = { 'Cache-Control': 'no-store', 'X-Content-Type-Options': 'nosniff' };
  if (own?.['Cache-Control'] === undefined) headers.Pragma = 'no-cache';
  headers['Content-Type'] = body === undefined ? 'text/plain; charset=utf-8' : 'application/json; charset=utf-8';
  return { status, headers: Object.assign(headers, own), text: body === undefined ? '' : JSON.stringify(body) };
}
