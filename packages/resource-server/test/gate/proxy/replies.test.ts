// Whatever reply a caller could get from the app, it gets through the gate.

import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CHUNKED, HANDSHAKE, HOST, startProxy } from '../../support/gate.js';
import { among, cuts, fields, framed, pieces, sendInParts, trailers, visibleBytes } from '../../support/messages.js';
import { chunked, dial, headOf, OK, statusOf, valuesOf, type Wire } from '../../support/wire.js';

const ABOUT_CONNECTION = /^(connection|keep-alive|transfer-encoding|x-hop)$/i;
const DATE = ['Date', 'Thu, 01 Jan 2026 00:00:00 GMT'];
const GET = headOf('GET / HTTP/1.1', [HOST]);

const askings = fc.record({
  method: fc.constantFrom('GET', 'GET', 'HEAD', 'POST'),
  version: fc.constantFrom('1.1', '1.1', '1.0'),
  headers: fc.constantFrom(
    [],
    [['Connection', 'close']],
    [
      ['Connection', 'keep-alive'],
      ['TE', 'chunked'],
    ],
    HANDSHAKE,
  ),
});

const replies = fc.record({
  interim: fc.subarray([headOf('HTTP/1.1 100 Continue'), headOf('HTTP/1.1 103 Early Hints', [['Link', '</\xe9>']])]),
  version: fc.constantFrom('1.1', '1.1', '1.0'),
  status: fc.oneof(fc.constantFrom(200, 204, 205, 206, 304, 413, 502), fc.integer({ min: 200, max: 999 })),
  reason: fc.string({ unit: visibleBytes, maxLength: 6 }),
  headers: fields('Trailer', 'Expect', 'Cache-Control'),
  hops: fc.constantFrom(
    [],
    [['Connection', 'close']],
    [
      ['Connection', 'X-Hop'],
      ['X-Hop', '1'],
      ['Keep-Alive', 'max=9'],
    ],
  ),
  framing: fc.constantFrom('length', 'chunked', 'close'),
  body: pieces,
  trailers,
  place: fc.nat(),
});

function bytesOf(reply, method: string) {
  const { version, status, reason } = reply;
  const [frame, body] = framed(reply.framing, reply.body, reply.trailers);
  const head = headOf(
    `HTTP/${version} ${status} ${reason}`,
    among([...reply.headers, DATE], [...frame, ...reply.hops], reply.place),
  );
  return reply.interim.join('') + head + (method === 'HEAD' || status === 204 || status === 304 ? '' : body);
}

async function finalReply(wire, method) {
  const reply = await wire.reply(method);
  return statusOf(reply) < 200 ? finalReply(wire, method) : reply;
}

test('a caller gets the same status, end-to-end headers, body and trailers as from the app itself', async () => {
  const { app, call } = await startProxy();
  await fc.assert(
    fc.asyncProperty(askings, replies, cuts, async ({ method, version, headers }, reply, places) => {
      app.answer = async (wire) => {
        await sendInParts(wire, bytesOf(reply, method), places);
        if (reply.framing === 'close') wire.socket.write('', () => wire.socket.end());
      };
      const ask = async (wire) => {
        const got = await finalReply(wire.send(headOf(`${method} / HTTP/${version}`, [HOST, ...headers])), method);
        wire.socket.destroy();
        return got;
      };
      const [direct, through] = [await ask(await dial(app.url)), await ask(await call())];
      // Only chunks carry trailers, or announce them.
      const hasChunks = valuesOf(through, 'transfer-encoding').length > 0;
      expect(hasChunks && version === '1.0').toBe(false);
      const essence = ({ line, headers: all, body, trailers: trailing }) => ({
        line: line.slice('HTTP/1.1 '.length),
        length: valuesOf({ headers: all }, 'content-length'),
        headers: all.filter(
          ([name]) =>
            !/^content-length$/i.test(name) && !ABOUT_CONNECTION.test(name) && (hasChunks || name !== 'Trailer'),
        ),
        body,
        trailers: version === '1.1' ? trailing : [],
      });
      expect(essence(through)).toEqual(essence(direct));
      expect(valuesOf(through, 'x-hop')).toEqual([]);
      // The app may have closed a connection that the gate thinks open.
      if (reply.framing === 'close') await expect.poll(() => app.open.size, { interval: 1 }).toBe(0);
    }),
    { seed: 26, numRuns: 500 },
  );
});

test('a damaged reply arrives whole, becomes a 502, or visibly breaks off, and never ends the gate', async () => {
  const { app, call, accepted } = await startProxy();
  const damage = fc.tuple(
    fc.nat(150),
    fc.nat(2),
    fc.constantFrom('', '\n', '\r', '\0', '\x01', '\x7f', ' ', '\r\n', '0', '1'),
  );
  const outcomes = { whole: 0, refused: 0, cut: 0 };
  await fc.assert(
    fc.asyncProperty(replies, damage, async (reply, [at, removed, added]) => {
      const bytes = bytesOf({ ...reply, interim: [], hops: [['Connection', 'close']] }, 'GET');
      const place = at % bytes.length;
      app.answer = (wire) => wire.send(bytes.slice(0, place) + added + bytes.slice(place + removed)).socket.end();
      const caller = await call();
      const got = await finalReply(caller.send(GET), 'GET');
      caller.socket.destroy();
      const isRefused = got?.body.includes('bad_gateway');
      outcomes[got === undefined ? 'cut' : isRefused ? 'refused' : 'whole']++;
      if (got)
        expect(got.line).toMatch(isRefused ? /^HTTP\/1.1 502 / : /^HTTP\/1.1 [2-9]\d\d [\t\x20-\x7e\x80-\xff]*$/);
      await expect.poll(() => app.open.size, { interval: 1 }).toBe(0);
    }),
    { seed: 27, numRuns: 500 },
  );
  expect(Math.min(outcomes.whole, outcomes.refused)).toBeGreaterThan(100);
  await expect.poll(() => accepted.size).toBe(0);
});

test.each([
  ['nothing', ''],
  ['no HTTP', 'SSH-2.0-OpenSSH\r\n'],
  ['a 101 unasked', headOf('HTTP/1.1 101 Switching')],
  ['a length and chunks', headOf('HTTP/1.1 200 OK', [['Content-Length', '1'], CHUNKED]) + chunked(['a'])],
  ['another coding', headOf('HTTP/1.1 200 OK', [['Transfer-Encoding', 'gzip, chunked']]) + chunked(['a'])],
  ['a head of 300 KB', headOf('HTTP/1.1 200 OK', [['X-A', 'a'.repeat(300_000)]])],
])('an app that sends %s causes a 502, with the cause in the log', async (_, bytes) => {
  const { app, call, log } = await startProxy();
  app.answer = (wire) => wire.send(bytes).socket.end();
  const caller = await call();
  expect(statusOf(await caller.send(GET).reply())).toBe(502);
  expect(log.at(-1)).toMatchObject({
    msg: 'The upstream failed',
    upstream: app.url,
    cause: expect.stringMatching(/\w/),
  });
  app.answer = (wire) => wire.send(OK);
  expect(statusOf(await caller.send(GET).reply())).toBe(200);
});

test('a head of 200 KB in 5,000 lines passes', async () => {
  const { app, call } = await startProxy();
  const headers = Array.from({ length: 5000 }, (_, index) => ['Set-Cookie', `c${index}=${'x'.repeat(22)}`]);
  app.answer = (wire) => wire.send(headOf('HTTP/1.1 204 None', headers));
  expect((await (await call()).send(GET).reply()).headers.slice(0, 5000)).toEqual(headers);
});

test.each([
  ['1.1', headOf('HTTP/1.1 200 OK', [['Content-Length', '9']]), 'end'],
  ['1.1', `${headOf('HTTP/1.1 200 OK', [CHUNKED])}1\r\n`, 'end'],
  ['1.1', headOf('HTTP/1.0 200 OK'), 'resetAndDestroy'],
  ['1.0', `${headOf('HTTP/1.1 200 OK', [CHUNKED])}1\r\n`, 'end'],
])('a reply that breaks off does not look whole to HTTP/%s (%#)', async (version, start, leave) => {
  const { app, call } = await startProxy();
  const caller = await call();
  let stream: Wire;
  app.answer = (wire) => {
    stream = wire.send(`${start}a`);
  };
  const head = await caller.send(headOf(`GET / HTTP/${version}`, [HOST])).head();
  stream.socket[leave]();
  const reply = await caller.body(head);
  if (version === '1.1') expect(reply).toBeUndefined();
  else expect(caller.socket.errored).toMatchObject({ code: 'ECONNRESET' });
});

test('a reset cuts a reply without a length also after a request with a body', async () => {
  const { app, call } = await startProxy();
  let stream: Wire;
  app.answer = (wire) => {
    stream = wire.send(`${headOf('HTTP/1.0 200 OK')}first half`);
  };
  const caller = await call();
  const head = await caller.send(`${headOf('POST / HTTP/1.1', [HOST, ['Content-Length', '1']])}a`).head();
  stream.socket.resetAndDestroy();
  expect(await caller.body(head)).toBeUndefined();
});

test('early hints reach a caller, but not a proxy or HTTP/1.0', async () => {
  const { app, call } = await startProxy();
  app.answer = (wire) => wire.send(headOf('HTTP/1.1 103 Early Hints', [['Link', '</a>']]) + OK);
  const first = async (line, ...headers) => (await call()).send(headOf(line, [HOST, ...headers])).reply();
  expect(await first('GET / HTTP/1.1')).toMatchObject({
    line: 'HTTP/1.1 103 Early Hints',
    headers: [['Link', '</a>']],
  });
  expect(statusOf(await first('GET / HTTP/1.0'))).toBe(200);
  expect(statusOf(await first('GET / HTTP/1.1', ['X-Forwarded-For', '203.0.113.9']))).toBe(200);
});

test.each(['GET', 'HEAD'])(
  "what an app sends after its reply to a %s is not the next caller's reply",
  async (method) => {
    const { app, call } = await startProxy();
    let used: Wire;
    app.answer = (wire) => {
      used = wire.send(OK);
    };
    await (await call()).send(headOf(`${method} / HTTP/1.1`, [HOST])).reply(method);
    used.send('HTTP/1.1 200 OK\r\nX-Stray: ');
    await new Promise((resolve) => setTimeout(resolve, 20));
    const next = await (await call()).send(GET).reply();
    expect([statusOf(next), valuesOf(next, 'x-stray'), app.connections]).toEqual([200, [], 2]);
  },
);

test('bytes that are no request do not break into the reply before them', async () => {
  const { app, call } = await startProxy();
  let stream: Wire;
  app.answer = (wire) => {
    stream = wire.send(headOf('HTTP/1.1 200 OK', [['Content-Length', '2']]));
  };
  const caller = await call();
  const head = await caller.send(GET).head();
  caller.send('nonsense\r\n\r\n');
  await new Promise((resolve) => setTimeout(resolve, 20));
  stream.send('ab');
  expect([(await caller.body(head)).body, statusOf(await caller.reply())]).toEqual(['ab', 400]);
});
