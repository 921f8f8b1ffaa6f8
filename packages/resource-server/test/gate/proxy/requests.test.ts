// One request in, the same request out.

import { METHODS } from 'node:http';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CHUNKED, HANDSHAKE, HOST, startProxy } from '../../support/gate.js';
import { among, cuts, fields, framed, pieces, sendInParts, trailers, visibleBytes } from '../../support/messages.js';
import { chunked, headOf, OK, statusOf, valuesOf } from '../../support/wire.js';

/** What the gate writes for its own connection, or adds. */
const GATES_OWN =
  /^(connection|upgrade|content-length|transfer-encoding|x-forwarded-(for|proto|host)|x-principal-kind)$/i;

const HOP_BY_HOP = fc.subarray([
  [['Keep-Alive', 'timeout=5']],
  [['TE', 'trailers, chunked']],
  [['Proxy-Authorization', 'Basic eDp5']],
  [
    ['X-Hop', '1'],
    ['Connection', 'x-hop , Content-Length,Transfer-Encoding, HOST'],
  ],
]);

const rarely = (usual, ...rare) => fc.oneof({ weight: 5, arbitrary: fc.constant(usual) }, fc.constantFrom(...rare));

const requests = fc
  .record({
    method: fc.oneof(
      fc.constantFrom('GET', 'HEAD', 'OPTIONS', 'DELETE', 'POST'),
      fc.constantFrom(...METHODS.filter((name) => name !== 'CONNECT')),
    ),
    path: fc.constantFrom('/', '/a%2Fb/{c}', '/a//b/', '/a;b', '/admin/x'),
    query: fc.oneof(
      fc.constant(''),
      fc.string({ unit: visibleBytes.filter((byte) => byte < '\x80'), maxLength: 8 }).map((text) => `?${text}`),
    ),
    version: rarely('1.1', '1.0'),
    headers: fields(),
    special: rarely([], [['Expect', '100-continue']], [['Expect', 'miracles']], [['Trailer', 'Digest']]),
    hops: HOP_BY_HOP,
    upgrade: rarely(undefined, 'websocket', 'h2c'),
    framing: fc.constantFrom('none', 'length', 'chunked'),
    body: pieces,
    trailers,
    place: fc.nat(),
  })
  .filter(({ version, framing }) => version === '1.1' || framing !== 'chunked')
  .map((request) => {
    const { method, path, query, version, upgrade, framing, place } = request;
    const body = framing === 'none' ? [] : request.body;
    const [frame, bytes] = framed(framing, body, request.trailers);
    const endToEnd = [...request.special, ...request.headers];
    const offer = upgrade ? [HANDSHAKE[0], ['Upgrade', upgrade]] : [];
    const headers = among(endToEnd, [...frame, HOST, ...request.hops.flat(), ...offer], place);
    return {
      method,
      isAllowed: path !== '/admin/x',
      // After these, the gate may close the connection.
      isLast: version === '1.0' || upgrade !== undefined || valuesOf({ headers }, 'expect').includes('100-continue'),
      bytes: headOf(`${method} ${path}${query} HTTP/${version}`, headers) + bytes,
      atApp: {
        line: `${method} ${path}${query} HTTP/1.1`,
        headers: [HOST, ...endToEnd.filter(([name]) => name !== 'Trailer' || framing === 'chunked')],
        body: body.join(''),
        trailers: framing === 'chunked' ? request.trailers : [],
      },
    };
  });

test.each(['false', 'true'])(
  'the app sees each allowed request once, as it was sent and in order, and no other (%#)',
  async (reads) => {
    const { app, call } = await startProxy({ env: { GATE_UPSTREAM_READS_BODIES: reads } });
    let passed = 0;
    await fc.assert(
      fc.asyncProperty(fc.array(requests, { minLength: 1, maxLength: 5 }), cuts, async (all, places) => {
        const sent = all.slice(0, all.findIndex(({ isLast }) => isLast) + 1 || undefined);
        app.seen.length = 0;
        const caller = await call();
        await sendInParts(caller, sent.map(({ bytes }) => bytes).join(''), places);
        for (const { method, isAllowed } of sent)
          expect(statusOf(await caller.reply(method))).toBe(isAllowed ? 200 : 401);
        caller.socket.destroy();

        const seen = app.seen.map((each) => ({
          ...each,
          headers: each.headers.filter(([name]) => !GATES_OWN.test(name)),
        }));
        expect(seen).toEqual(sent.filter(({ isAllowed }) => isAllowed).map(({ atApp }) => atApp));
        for (const each of app.seen)
          expect([...valuesOf(each, 'content-length'), ...valuesOf(each, 'transfer-encoding')].length).toBeLessThan(2);
        passed += seen.length;
      }),
      { seed: 24, numRuns: 500 },
    );
    expect(passed).toBeGreaterThan(500);
  },
);

test('no damaged request brings the app a second one, or ends the gate', async () => {
  const { app, call, accepted } = await startProxy();
  const damage = fc.tuple(
    fc.nat(400),
    fc.nat(2),
    fc.constantFrom('', '\n', '\r', '\0', ' ', '\t', '\r\n', ':', '\xff', '1'),
  );
  await fc.assert(
    fc.asyncProperty(requests, damage, async ({ bytes }, [at, removed, added]) => {
      const place = at % bytes.length;
      const caller = await call();
      caller.send(bytes.slice(0, place) + added + bytes.slice(place + removed));
      // The damage may leave the request unfinished.
      await Promise.race([caller.head(), new Promise((resolve) => setTimeout(resolve, 20))]);
      caller.socket.destroy();
    }),
    { seed: 25, numRuns: 500 },
  );
  expect(app.seen.length).toBeGreaterThan(50);
  for (const request of app.seen) {
    expect(request.line).not.toContain(' /admin/');
    expect([valuesOf(request, 'x-principal-kind'), valuesOf(request, 'x-principal-roles')]).toEqual([
      ['anonymous'],
      [],
    ]);
  }
  await expect.poll(() => [accepted.size, app.open.size]).toEqual([0, 0]);
});

test.each([
  ['GET', 'length'],
  ['DELETE', 'length'],
  ['POST', 'length'],
  ['POST', 'chunked'],
])('an app that ignores the body of a %s by %s is told to read no further', async (method, framing) => {
  const { app, call } = await startProxy();
  app.serve = async (wire) => {
    for (let request = await wire.head(); request; request = await wire.head()) {
      app.seen.push(request);
      wire.send(OK);
      if (valuesOf(request, 'connection').includes('close')) return wire.socket.end();
    }
  };
  const [frame, body] = framed(framing, [`\r\n${headOf('GET /admin/x HTTP/1.1', [HOST])}`], []);
  const caller = await call();
  expect(statusOf(await caller.send(headOf(`${method} / HTTP/1.1`, [HOST, ...frame]) + body).reply())).toBe(200);
  await expect.poll(() => app.open.size).toBe(0);
  expect(app.seen.map(({ line }) => line)).toEqual([`${method} / HTTP/1.1`]);
});

test.each([
  ['GET', 'none', 'false', 1],
  ['POST', 'length', 'false', 2],
  ['POST', 'length', 'true', 1],
  ['POST', 'chunked', 'true', 2],
  ['GET', 'length', 'true', 2],
])(
  'two requests by %s with the framing %s, and GATE_UPSTREAM_READS_BODIES=%s, take %i connection(s)',
  async (method, framing, reads, connections) => {
    const { app, call } = await startProxy({ env: { GATE_UPSTREAM_READS_BODIES: reads } });
    const caller = await call();
    const [frame, body] = framed(framing, framing === 'none' ? [] : ['password=secret'], []);
    for (const _ of [1, 2]) await caller.send(headOf(`${method} / HTTP/1.1`, [HOST, ...frame]) + body).reply();
    expect([app.seen.length, app.connections]).toEqual([2, connections]);
  },
);

test.each([
  ['two hosts', headOf('GET / HTTP/1.1', [HOST, ['Host', 'other.test']]), 400],
  ['no host', headOf('GET / HTTP/1.1'), 400],
  ['a tab in its URL', headOf('GET /?a\tb HTTP/1.1', [HOST]), 400],
  ['chunks in HTTP/1.0', headOf('POST / HTTP/1.0', [HOST, ['Connection', 'keep-alive'], CHUNKED]) + chunked([]), 400],
  ['a length and chunks', headOf('POST / HTTP/1.1', [HOST, ['Content-Length', '5'], CHUNKED]) + chunked([]), 400],
  ['two lengths', `${headOf('POST / HTTP/1.1', [HOST, ['Content-Length', '0'], ['Content-Length', '1']])}a`, 400],
  ['another coding', headOf('POST / HTTP/1.1', [HOST, ['Transfer-Encoding', 'gzip, chunked']]) + chunked([]), 501],
  ['another version', headOf('GET / HTTP/2.0', [HOST]), 505],
])('a request with %s is refused after the one before it, and ends the connection', async (_, bytes, status) => {
  const { app, call } = await startProxy();
  const good = headOf('GET /good HTTP/1.1', [HOST]);
  const caller = (await call()).send(good + bytes + good);
  expect([statusOf(await caller.reply()), statusOf(await caller.reply()), await caller.rest()]).toEqual([
    200,
    status,
    '',
  ]);
  expect(app.seen).toHaveLength(1);
});

test('HTTP/1.0 may name no host, and a path in the upstream comes first', async () => {
  const app = (await startProxy()).app;
  const { call } = await startProxy({ env: { GATE_UPSTREAM: `${app.url}/base/` } });
  await (await call()).send(headOf('GET /a? HTTP/1.0')).reply();
  expect([app.seen[0].line, valuesOf(app.seen[0], 'host')]).toEqual(['GET /base/a? HTTP/1.1', [new URL(app.url).host]]);
});

test('trailers cannot bring what headers may not', async () => {
  const { app, call } = await startProxy({ headers: { 'Remote-User': 'username' } });
  const names = ['X-Principal-Roles', 'Remote_User', 'X-Forwarded-For', 'Authorization', 'Cookie', 'Host', 'Digest'];
  const request =
    headOf('POST / HTTP/1.1', [HOST, CHUNKED]) +
    chunked(
      ['a'],
      names.map((name) => [name, 'x']),
    );
  await (await call()).send(request).reply();
  expect(app.seen[0].trailers).toEqual([['Digest', 'x']]);
});

test('only a trusted proxy is believed, and only about what proxies set', async () => {
  const forged = [
    'X-Real-IP',
    'Forwarded',
    'X_Forwarded_For',
    'X_Forwarded_Port',
    'X-Forwarded-Host',
    'X-Forwarded-User',
  ];
  const located = [
    ['X-Forwarded-Prefix', '/wiki'],
    ['X-Forwarded-Port', '443'],
  ];
  const sent = [HOST, ...located, ['X-Forwarded-For', '203.0.113.9'], ['X-Forwarded-Proto', 'https']];
  async function toldBehind(GATE_TRUSTED_PROXIES) {
    const { app, call } = await startProxy({ env: { GATE_TRUSTED_PROXIES } });
    await (await call()).send(headOf('GET / HTTP/1.1', [...sent, ...forged.map((name) => [name, 'forged'])])).reply();
    return app.seen[0].headers.filter(([name]) => /forward|real/i.test(name)).map(([, value]) => value);
  }
  expect(await toldBehind('loopback')).toEqual(['/wiki', '443', '203.0.113.9, 127.0.0.1', 'https', 'app.test']);
  expect(await toldBehind('192.0.2.1')).toEqual(['127.0.0.1', 'http', 'app.test']);
});

test('the app decides on Expect, and an app that says nothing still gets the body', async () => {
  const { app, call } = await startProxy();
  const asking = async (path) =>
    (await call()).send(headOf(`PUT ${path} HTTP/1.1`, [HOST, ['Expect', '100-continue'], ['Content-Length', '1']]));
  app.serve = async (wire) => {
    const head = await wire.head();
    if (head.line.includes('/full')) return wire.send(headOf('HTTP/1.1 413 Too Large', [['Content-Length', '0']]));
    if (head.line.includes('/modern')) wire.send(headOf('HTTP/1.1 100 Continue'));
    app.seen.push(await wire.body(head));
    wire.send(OK).socket.end();
  };
  expect(statusOf(await (await asking('/admin/x')).reply())).toBe(401);
  expect(statusOf(await (await asking('/full')).reply())).toBe(413);
  for (const path of ['/modern', '/old']) {
    const caller = await asking(path);
    expect([statusOf(await caller.reply()), statusOf(await caller.send('a').reply())]).toEqual([100, 200]);
  }
  expect(app.seen.map(({ body }) => body)).toEqual(['a', 'a']);
});

test('what follows an offer to upgrade reaches the app only through a WebSocket', async () => {
  const { app, call } = await startProxy();
  const hidden = headOf('GET /admin/x HTTP/1.1', [HOST]);
  const offer = async (protocol) =>
    (await call()).send(headOf('GET / HTTP/1.1', [HOST, HANDSHAKE[0], ['Upgrade', protocol]]) + hidden);
  for (const protocol of ['websocket', 'h2c']) {
    const caller = await offer(protocol);
    expect([valuesOf(await caller.reply(), 'connection'), await caller.rest()]).toEqual([['close'], '']);
  }
  expect(app.seen.map((request) => valuesOf(request, 'upgrade'))).toEqual([['websocket'], []]);

  app.answer = (wire) => wire.send(headOf('HTTP/1.1 101 Switching', [HANDSHAKE[0], ['Upgrade', 'h2c']]));
  for (const protocol of ['websocket', 'h2c']) expect(statusOf(await (await offer(protocol)).reply())).toBe(502);
  expect(app.seen).toHaveLength(4);

  app.answer = async (wire) => {
    wire.send(`${headOf('HTTP/1.1 101 Switching', [...HANDSHAKE, ['X-A', '\xe9']])}\xff`);
    wire.send(await wire.take(hidden.length)).socket.end();
  };
  const caller = await offer('websocket');
  expect([valuesOf(await caller.reply(), 'x-a'), await caller.rest()]).toEqual([['\xe9'], `\xff${hidden}`]);
});
