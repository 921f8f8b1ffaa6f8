// Whichever side stalls, leaves or answers early, the gate holds few bytes and releases every socket.

import { once } from 'node:events';
import { connect, Socket } from 'node:net';
import { setTimeout as pause } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { CHUNKED, HANDSHAKE, HOST, startProxy } from '../../support/gate.js';
import { chunked, headOf, OK, statusOf, type Wire } from '../../support/wire.js';

const MB = 1024 * 1024;
const BLOCK = Buffer.alloc(MB);
const SWITCHING = headOf('HTTP/1.1 101 Switching Protocols', HANDSHAKE);
const STREAM = headOf('HTTP/1.1 200 OK', [['Content-Type', 'text/event-stream'], CHUNKED]);
const GET = headOf('GET / HTTP/1.1', [HOST]);
const OPEN_SOCKET = headOf('GET / HTTP/1.1', [HOST, ...HANDSHAKE]);
const upload = (megabytes, ...headers) =>
  headOf('POST / HTTP/1.1', [HOST, ['Content-Length', String(megabytes * MB)], ...headers]);

/** Writes until 300 MB have gone or nothing moves, and gives the megabytes. Only the kernel's buffers may hold them. */
async function megabytesTaken(socket) {
  let taken = 0;
  const write = () => new Promise((resolve) => socket.write(BLOCK, () => resolve(true)));
  while (taken < 300 && (await Promise.race([write(), pause(300, false)]))) taken++;
  return taken;
}

test('after any start of an exchange, either side can leave and nothing stays open', async () => {
  const { app, call, accepted, gate } = await startProxy({ env: { GATE_METRICS_PORT: '0' } });
  const sendings = fc.constantFrom(
    GET,
    GET + GET + GET,
    OPEN_SOCKET,
    `${OPEN_SOCKET}early`,
    GET + OPEN_SOCKET,
    `${upload(1)}part`,
    `${upload(1, ['Connection', 'close'])}part`,
    upload(1, ['Expect', '100-continue']),
    `${headOf('PUT / HTTP/1.1', [HOST, CHUNKED])}1\r\na\r\n`,
    `${GET}GET / HT`,
  );
  const answers = fc.constantFrom(
    '',
    'HTTP/1.1 2',
    headOf('HTTP/1.1 103 Early Hints'),
    STREAM,
    `${headOf('HTTP/1.1 200 OK', [['Content-Length', '9']])}part`,
    `${headOf('HTTP/1.0 200 OK')}part`,
    OK,
    headOf('HTTP/1.1 413 Too Large', [['Content-Length', '0']]),
    SWITCHING,
  );
  const way = fc.constantFrom('end', 'destroy', 'resetAndDestroy');
  // Each case has sockets of its own, since the app answers only once on each.
  app.serve = async (wire) => {
    if (await wire.head()) app.answer(wire);
  };

  await fc.assert(
    fc.asyncProperty(
      sendings,
      answers,
      fc.boolean(),
      way,
      fc.nat(3),
      async (sending, answer, appLeaves, leave, wait) => {
        const caller = await call();
        const far = await new Promise((resolve) => {
          app.answer = (wire) => {
            app.answer = (later) => later.send(STREAM);
            resolve(wire.send(answer.replace('Content-Length: 0', '$&\r\nConnection: close')));
          };
          caller.send(sending);
        });
        await pause(wait);
        if (appLeaves) {
          if (far.socket.writable) far.socket[leave]();
          // The caller is not left waiting: it gets a whole reply, or the connection ends.
          await caller.reply().then((reply) => statusOf(reply) === 103 && caller.reply());
        }
        if (caller.socket.writable) caller.socket[leave]();
        await expect.poll(() => [accepted.size, app.open.size], { interval: 1 }).toEqual([0, 0]);
      },
    ),
    { seed: 28, numRuns: 600 },
  );
  const metrics = await (await fetch(`http://127.0.0.1:${gate.metricsPort}/metrics`)).text();
  expect(metrics).toContain(`keyturn_gate_open_requests{upstream="${app.url}"} 0\n`);
});

test.each([
  ['a download', GET, headOf('HTTP/1.0 200 OK')],
  ['a download asked for as a WebSocket', OPEN_SOCKET, headOf('HTTP/1.0 200 OK')],
  ['a download before a WebSocket', GET + OPEN_SOCKET, headOf('HTTP/1.0 200 OK')],
  ['a WebSocket', OPEN_SOCKET, SWITCHING],
])('%s waits for a caller who reads nothing, and goes on when it does', async (_, sending, answer) => {
  const { app, call, accepted } = await startProxy();
  const caller = await call();
  caller.socket.removeAllListeners('data').pause();
  const far = await new Promise((resolve) => {
    app.answer = (wire) => resolve(wire.send(answer));
    caller.send(sending);
  });
  expect(await megabytesTaken(far.socket)).toBeLessThan(50);
  caller.socket.resume();
  for (let sent = 0; sent < 60; sent++) await new Promise((resolve) => far.socket.write(BLOCK, resolve));
  caller.socket.destroy();
  await expect.poll(() => [accepted.size, app.open.size]).toEqual([0, 0]);
});

test('a caller who leaves a reply unread is cut off, and one who waits for a silent app is not', async () => {
  const { setTimeout } = Socket.prototype;
  const shortened = vi.spyOn(Socket.prototype, 'setTimeout').mockImplementation(function (ms, ...rest) {
    return setTimeout.call(this, ms === 3_600_000 ? 200 : ms, ...rest);
  });
  onTestFinished(() => shortened.mockRestore());
  const { app, call, accepted } = await startProxy();
  app.answer = (wire) => wire.send(STREAM);
  const waiting = await call();
  await waiting.send(GET).head();
  app.answer = (wire) => wire.send(headOf('HTTP/1.0 200 OK')).socket.write(Buffer.alloc(50 * MB));
  (await call()).send(GET).socket.removeAllListeners('data').pause();
  await expect.poll(() => app.seen.length).toBe(2);
  await expect.poll(() => [accepted.size, app.open.size]).toEqual([1, 1]);
  expect(waiting.socket.readableEnded).toBe(false);
});

test('an upload waits for an app that reads nothing, and then gets a 504', async () => {
  const { app, call, log } = await startProxy({ env: { GATE_UPSTREAM_TIMEOUT: '2s' } });
  app.serve = async (wire) => wire.socket.pause();
  const caller = (await call()).send(upload(300));
  expect(await megabytesTaken(caller.socket)).toBeLessThan(50);
  expect(statusOf(await caller.reply())).toBe(504);
  expect(log.at(-1).cause).toBe('it stopped reading the request');
});

test('an app that never answers causes a 504, but a slow upload or a quiet stream does not', async () => {
  const { app, call } = await startProxy({ env: { GATE_UPSTREAM_TIMEOUT: '1s' } });
  let stream: Wire;
  app.answer = (wire, { line }) => {
    if (line.startsWith('PUT')) wire.send(OK);
    if (line.includes('/events')) stream = wire.send(STREAM);
  };
  const slow = (await call()).send(headOf('PUT / HTTP/1.1', [HOST, CHUNKED]));
  const listening = await call();
  const head = await listening.send(headOf('GET /events HTTP/1.1', [HOST])).head();
  for (const request of [GET, OPEN_SOCKET]) expect(statusOf(await (await call()).send(request).reply())).toBe(504);
  await expect.poll(() => app.open.size).toBe(2);
  expect(statusOf(await slow.send(chunked(['late'])).reply())).toBe(200);
  stream.send(chunked(['late']));
  expect((await listening.body(head)).body).toBe('late');
});

test('a WebSocket to an app that is down gets a 502', async () => {
  const { app, call } = await startProxy();
  app.stop();
  expect(statusOf(await (await call()).send(OPEN_SOCKET).reply())).toBe(502);
});

const TOO_LARGE = `${headOf('HTTP/1.1 413 Too Large', [['Content-Length', '2']])}no`;

test.each([
  ['closes', (wire) => wire.socket.write(TOO_LARGE, () => wire.socket.destroy())],
  [
    'closes, with no length',
    (wire) => wire.socket.write(`${headOf('HTTP/1.0 413 No')}no`, () => wire.socket.destroy()),
  ],
  ['reads no more', (wire) => wire.send(TOO_LARGE)],
  ['reads on', (wire) => wire.send(TOO_LARGE).socket.removeAllListeners('data').resume()],
])('an app that refuses 20 MB and %s is heard, even by a caller who first sends it all', async (_, refuse) => {
  const { app, call, accepted } = await startProxy();
  app.serve = async (wire) => {
    await wire.head();
    wire.socket.pause();
    refuse(wire);
  };
  for (let round = 0; round < 10; round++) {
    const caller = await call();
    caller.send(upload(20, ['Connection', round % 2 ? 'close' : 'keep-alive'])).socket.pause();
    expect(await new Promise((resolve) => caller.socket.write(Buffer.alloc(20 * MB), resolve))).toBeFalsy();
    caller.socket.resume();
    expect(await caller.reply()).toMatchObject({ line: expect.stringContaining(' 413 '), body: 'no' });
    caller.socket.destroy();
  }
  await expect.poll(() => accepted.size).toBe(0);
});

test('an app that accepts an upload before it has read it gets all of it', async () => {
  const { app, call } = await startProxy();
  app.serve = async (wire) => {
    const head = await wire.head();
    app.seen.push(await wire.send(OK).body(head));
  };
  const caller = (await call()).send(upload(5));
  expect(statusOf(await caller.reply())).toBe(200);
  caller.socket.write(Buffer.alloc(5 * MB));
  await expect.poll(() => app.seen[0]?.body.length).toBe(5 * MB);
});

test('an upload that was accepted early may take longer than a closing connection otherwise lasts', async () => {
  const { app, gate } = await startProxy();
  app.serve = async (wire) => {
    const head = await wire.head();
    app.seen.push(await wire.send(OK).body(head));
  };
  vi.useFakeTimers({ toFake: ['setTimeout'], shouldAdvanceTime: true });
  onTestFinished(() => void vi.useRealTimers());
  const socket = connect({ port: new URL(gate.url).port, host: '127.0.0.1', allowHalfOpen: true }).on(
    'error',
    () => {},
  );
  onTestFinished(() => void socket.destroy());
  socket.resume().write(`${headOf('POST / HTTP/1.1', [HOST, ['Content-Length', '2'], ['Connection', 'close']])}a`);
  await once(socket, 'end');
  vi.advanceTimersByTime(60_000);
  socket.write('b');
  await expect.poll(() => app.seen[0]?.body, { timeout: 3_000 }).toBe('ab');
});

test('pipelined requests take one connection to the app, up to a limit', async () => {
  const { app, call, log } = await startProxy();
  const caller = (await call()).send(GET.repeat(257));
  for (let count = 0; count < 257; count++) expect(statusOf(await caller.reply())).toBe(200);
  expect(app.connections).toBe(1);

  app.answer = () => {};
  await (await call()).send(GET.repeat(258)).closed;
  expect(log.at(-1).msg).toContain('pipelined too much');
});

test.each([
  ['an open stream', GET],
  ['the last reply', headOf('GET / HTTP/1.1', [HOST, HOST, ['Content-Length', '0']])],
])('large requests cannot pile up behind %s', async (_, first) => {
  const { app, gate, accepted } = await startProxy();
  app.answer = (wire) => wire.send(STREAM);
  const socket = connect({ port: new URL(gate.url).port, host: '127.0.0.1', allowHalfOpen: true }).on(
    'error',
    () => {},
  );
  onTestFinished(() => void socket.destroy());
  socket.write(first);
  await once(socket, 'data');
  socket.write(`GET / HTTP/1.1\r\nHost: a\r\n${'a:\r\n'.repeat(40_000)}\r\n`.repeat(12));
  await expect.poll(() => accepted.size, { timeout: 4_000 }).toBe(0);
});

test('a caller who keeps sending after the last reply is cut off in the end', async () => {
  const { gate, accepted } = await startProxy();
  vi.useFakeTimers({ toFake: ['setTimeout'], shouldAdvanceTime: true });
  onTestFinished(() => void vi.useRealTimers());
  const socket = connect({ port: new URL(gate.url).port, host: '127.0.0.1', allowHalfOpen: true }).on(
    'error',
    () => {},
  );
  const dripping = setInterval(() => socket.write('\r\n'), 50);
  onTestFinished(() => clearInterval(dripping));
  socket.resume().write(headOf('GET / HTTP/1.1'));
  await once(socket, 'end');
  expect(accepted.size).toBe(1);
  vi.advanceTimersByTime(30_000);
  await expect.poll(() => accepted.size).toBe(0);
});

test('a caller may not pile up bytes behind a handshake', async () => {
  const { app, call } = await startProxy();
  app.answer = () => {};
  await (await call()).send(OPEN_SOCKET + 'a'.repeat(200_000)).closed;
  await expect.poll(() => app.open.size).toBe(0);
});

test('the gate stops with a WebSocket open', async () => {
  const { app, call, gate } = await startProxy();
  app.answer = (wire) => wire.send(SWITCHING);
  const caller = await call();
  expect(statusOf(await caller.send(OPEN_SOCKET).reply())).toBe(101);
  await Promise.all([once(caller.socket, 'close'), gate.close()]);
});
