// Where one message ends and the next begins, as the gate passes them on.

import { expect, test } from 'vitest';
import { CHUNKED, HOST, startProxy } from '../../support/gate.js';
import { chunked, headOf, statusOf } from '../../support/wire.js';

const SMUGGLED = headOf('GET /admin/x HTTP/1.1', [HOST, ['X-Principal-Roles', 'Administrator']]);

async function start() {
  const { app, call } = await startProxy();
  return { app, caller: await call() };
}

test.each(['OPTIONS', 'DELETE', 'GET', 'HEAD', 'POST'])(
  'a chunked %s reaches the app as one request',
  async (method) => {
    const { app, caller } = await start();
    caller.send(headOf(`${method} /open HTTP/1.1`, [HOST, ['Transfer-Encoding', 'chunked']]) + chunked([SMUGGLED]));
    expect(statusOf(await caller.reply(method))).toBe(200);
    expect(app.seen).toMatchObject([{ line: `${method} /open HTTP/1.1`, body: SMUGGLED }]);
  },
);

const TRAILER = ['Trailer', 'Digest'];

test.each([
  ['GET /open HTTP/1.0', headOf('HTTP/1.1 200 OK', [TRAILER, CHUNKED]) + chunked(['a']), 200],
  ['HEAD /open HTTP/1.1', headOf('HTTP/1.1 200 OK', [TRAILER]), 200],
  ['GET /open HTTP/1.1', headOf('HTTP/1.1 304 Not Modified', [TRAILER]), 304],
  ['GET /open HTTP/1.1', headOf('HTTP/1.1 200 OK', [TRAILER, ['Content-Length', '0']]), 200],
  ['GET /open HTTP/1.1', headOf('HTTP/1.1 200 O\x01K', [['Content-Length', '0']]), 200],
  ['GET /open HTTP/1.1', headOf('HTTP/1.1 000 None', [['Content-Length', '0']]), 502],
])('%s, answered with %j, gets %i', async (line, answer, status) => {
  const { app, caller } = await start();
  app.answer = (wire) => wire.send(answer);
  expect(statusOf(await caller.send(headOf(line, [HOST])).reply(line.split(' ')[0]))).toBe(status);
});

test("a caller's Trailer header without chunks does no harm", async () => {
  const { caller } = await start();
  expect(statusOf(await caller.send(headOf('GET /open HTTP/1.1', [HOST, TRAILER])).reply())).toBe(200);
});
