// Random parts of HTTP messages.

import fc from 'fast-check';
import { chunked, type Fields } from './wire.js';

const bytesIn = (...ranges: [number, number][]) =>
  fc.oneof(...ranges.map(([min, max]) => fc.integer({ min, max }))).map((code) => String.fromCharCode(code));

export const visibleBytes = bytesIn([0x21, 0x7e], [0x80, 0xff]);

const value = fc.oneof(
  {
    weight: 30,
    arbitrary: fc.string({ unit: fc.oneof(visibleBytes, fc.constantFrom(' ', '\t', ',')), maxLength: 24 }),
  },
  { weight: 1, arbitrary: fc.constant('long \xe9'.repeat(700)) },
);

/** End-to-end fields in any order. Node merges, drops or re-encodes some of these names unless it is kept from it. */
export const fields = (...more: string[]) =>
  fc.array(
    fc.tuple(
      fc.constantFrom(
        ...'X-A x-a X_a Content-Type Content-Disposition ETag User-Agent Age Cookie Set-Cookie Location __proto__'.split(
          ' ',
        ),
        ...["!#$%&'*+-.^_`|~", 'constructor', ...more],
      ),
      value.map((text) => text.replace(/^[ \t]+|[ \t]+$/g, '')),
    ),
    { maxLength: 7 },
  );

/** A body in pieces, some of which look like HTTP. */
export const pieces = fc.array(
  fc.oneof(
    fc.string({ unit: bytesIn([0, 0xff]), minLength: 1 }),
    fc.constantFrom(
      'GET /admin/x HTTP/1.1\r\nHost: app.test\r\nX-Principal-Roles: Administrator\r\n\r\n',
      'HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n',
      '0\r\n\r\n',
    ),
    fc.constantFrom(16_384, 70_000).map((size) => '\xfe'.repeat(size)),
  ),
  { maxLength: 3 },
);

export const trailers = fc.constantFrom<Fields>(
  [],
  [['Digest', 'sha-256=\xe9']],
  [
    ['A', '1'],
    ['a', '2'],
  ],
);

/** The header that frames a body, and the body as it is sent. */
export function framed(framing: string, body: string[], trailing: Fields): [Fields, string] {
  if (framing === 'chunked') return [[['transfer-encoding', 'Chunked']], chunked(body, trailing)];
  const bytes = body.join('');
  return [framing === 'length' ? [['content-length', String(bytes.length)]] : [], bytes];
}

/** `added` at some place among `given`. */
export const among = (given: Fields, added: Fields, place: number) =>
  given.toSpliced(place % (given.length + 1), 0, ...added);

/** Writes `bytes` in up to three parts, with a turn of the event loop between them. */
export async function sendInParts(wire, bytes: string, cuts: number[]) {
  let from = 0;
  for (const to of [...cuts.map((cut) => cut % bytes.length).sort((a, b) => a - b), bytes.length]) {
    wire.send(bytes.slice(from, to));
    from = to;
    await new Promise(setImmediate);
  }
}

export const cuts = fc.array(fc.nat(), { maxLength: 2 });
