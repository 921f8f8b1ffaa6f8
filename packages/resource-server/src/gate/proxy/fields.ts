// Which header and trailer fields cross the gate. They keep their bytes, order and repetitions, so lists here are
// Node's raw ones: a name, its value, the next name, and so on.

import type { IncomingMessage, InformationEvent } from 'node:http';
import { TLSSocket } from 'node:tls';
import { traceHeaders } from '@keyturn/shared/service';
import type { HeaderList } from '../../guard/http/reply.js';
import { CREDENTIAL_HEADERS } from '../../guard/http/request.js';
import type { Admission } from '../decision.js';
import { HOP_BY_HOP } from '../header-names.js';
import { withoutGateCookies } from '../sites.js';
import { isChunked } from './framing.js';

/**
 * Forwarding headers, in any spelling that CGI treats alike. They are dropped, since a proxy in front passes on a
 * caller's forged ones.
 */
const FORWARDING = /^(forwarded$|x.forwarded.|x.real.ip$)/;
/** These are kept if they come from a trusted proxy, which alone knows the app's public port and prefix. */
const LOCATING = ['x-forwarded-port', 'x-forwarded-prefix'];
/** Each lets some cache store a response, whatever `Cache-Control` says. */
const CACHING = /^(.*cache-control|surrogate-control|x-accel-expires)$/;
/** For these methods Node sends a request without a length as empty. For any other it would send chunks. */
const EMPTY_BY_DEFAULT = ['GET', 'HEAD', 'DELETE', 'OPTIONS', 'TRACE'];

type Received = Pick<IncomingMessage, 'headers' | 'rawHeaders'>;

/** `isProxied`: the request came through a trusted proxy. `defaultHost` is for HTTP/1.0, which may name none. */
export function requestFields(
  request: IncomingMessage,
  { identity, keepsCredentials }: Admission,
  isProxied: boolean,
  defaultHost: string,
): string[] {
  const { headers, socket, method = '' } = request;
  const fields = ['Host', headers.host ?? defaultHost];
  const trace = traceHeaders();
  eachEndToEnd(request, isChunked(request), (key, name, value) => {
    if (trace && Object.hasOwn(trace, key)) return;
    if (FORWARDING.test(key) && !(isProxied && LOCATING.includes(key))) return;
    if (key === 'host' || (!keepsCredentials && CREDENTIAL_HEADERS.includes(key))) return;
    const kept = key === 'cookie' ? withoutGateCookies(value) : value;
    if (kept !== '' || value === '') fields.push(name, kept);
  });

  const address = socket.remoteAddress ?? '';
  const scheme = (isProxied && headers['x-forwarded-proto']) || (socket instanceof TLSSocket ? 'https' : 'http');
  fields.push('X-Forwarded-For', isProxied ? `${headers['x-forwarded-for']}, ${address}` : address);
  // The host is the one whose rules were applied.
  fields.push('X-Forwarded-Proto', String(scheme), 'X-Forwarded-Host', headers.host ?? '');
  for (const [name, value] of identity) if (value !== '') fields.push(name, value);
  if (trace) fields.push(...Object.entries(trace).flat());

  const length = headers['content-length'] ?? (EMPTY_BY_DEFAULT.includes(method) ? undefined : '0');
  return withFraming(fields, isChunked(request), length);
}

/** Trailers arrive after the request was authorized, and some servers merge them into its headers. */
export function requestTrailers(request: IncomingMessage, isReserved: (key: string) => boolean): [string, string][] {
  const isGates = (key: string): boolean =>
    ['host', 'cookie', ...CREDENTIAL_HEADERS].includes(key) || FORWARDING.test(key) || isReserved(key);
  return trailersOf(request).filter(([name]) => !isGates(name.toLowerCase()));
}

export function trailersOf({ headers, rawTrailers }: IncomingMessage): [string, string][] {
  const trailers: [string, string][] = [];
  eachEndToEnd({ headers, rawHeaders: rawTrailers }, false, (_, name, value) => trailers.push([name, value]));
  return trailers;
}

/** `own` are the gate's headers for the response. If they forbid caching, the app's caching headers are dropped. */
export function replyFields(reply: IncomingMessage, inChunks: boolean, own: HeaderList = []): string[] {
  const isUncacheable = own.some(([name]) => name === 'Cache-Control');
  const fields: string[] = [];
  eachEndToEnd(reply, inChunks, (key, name, value) => {
    if (!(isUncacheable && CACHING.test(key))) fields.push(name, value);
  });
  for (const [name, value] of own) fields.push(name, value);
  return withFraming(fields, inChunks, reply.headers['content-length']);
}

/** The bytes of a 1xx response, as Latin-1. Node's own methods for those take only some headers. */
export function interimHead(
  reply: Received & Partial<Pick<InformationEvent, 'statusCode' | 'statusMessage'>>,
  own: HeaderList = [],
): string {
  let head = `HTTP/1.1 ${reply.statusCode} ${reasonOf(reply)}\r\n`;
  eachEndToEnd(reply, false, (_, name, value) => {
    head += `${name}: ${value}\r\n`;
  });
  return `${head}${own.map(([name, value]) => `${name}: ${value}\r\n`).join('')}\r\n`;
}

/** Node reads control characters in a reason phrase, and refuses to write them. */
export function reasonOf({ statusMessage = '' }: { statusMessage?: string | undefined }): string {
  return statusMessage.replace(/[^\t\x20-\x7e\x80-\xff]/g, '');
}

/**
 * Leaves out hop-by-hop headers (RFC 9110 section 7.6.1) and the framing. `Trailer` is valid only with chunks, and Node
 * throws if any other message has it. `key` is the name in lower case.
 */
function eachEndToEnd(
  { headers, rawHeaders }: Received,
  inChunks: boolean,
  visit: (key: string, name: string, value: string) => void,
): void {
  const options = headers.connection?.toLowerCase().split(/[ \t]*,[ \t]*/);
  for (let index = 0; index < rawHeaders.length; index += 2) {
    const name = rawHeaders[index] ?? '';
    const key = name.toLowerCase();
    if (HOP_BY_HOP.has(key) || key === 'content-length' || (key === 'trailer' && !inChunks)) continue;
    if (!options?.includes(key)) visit(key, name, rawHeaders[index + 1] ?? '');
  }
}

/**
 * The framing header comes last, since Node garbles a non-ASCII `Content-Disposition` that follows `Content-Length`.
 */
function withFraming(fields: string[], inChunks: boolean, length: string | undefined): string[] {
  if (inChunks) fields.push('Transfer-Encoding', 'chunked');
  else if (length !== undefined) fields.push('Content-Length', length);
  return fields;
}
