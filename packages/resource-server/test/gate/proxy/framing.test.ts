// Where one message ends and the next begins, as the gate passes them on.

import { createTestIssuer } from '@keyturn/resource-server/testing';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { readGateConfig } from '../../src/gate/config.js';
import { rulesDocument } from '../../src/gate/rules.js';
import { startGate } from '../../src/gate/server.js';
import { chunked, dial, headOf, startRawApp, statusOf } from '../support/wire.js';

const issuer = await createTestIssuer();
afterAll(() => issuer.close());

const HOST = ['Host', 'app.test'];
const SMUGGLED = headOf('GET /admin/x HTTP/1.1', [HOST, ['X-Principal-Roles', 'Administrator']]);

async function start() {
  const app = await startRawApp();
  const env = { GATE_PORT: '0', KEYTURN_ISSUER: issuer.url, GATE_AUDIENCE: issuer.audience, GATE_UPSTREAM: app.url };
  const { rules } = rulesDocument.parse({ rules: [{ path: '/open', allow: 'anyone' }] });
  const gate = await startGate(readGateConfig(env), rules, { write() {} });
  onTestFinished(() => gate.close());
  return { app, caller: await dial(gate.url) };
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
const CHUNKED = ['Transfer-Encoding', 'chunked'];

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
