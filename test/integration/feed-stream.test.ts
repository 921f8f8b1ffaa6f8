import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { buffer, text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { rotateApiSecret } from '../../packages/auth-server/src/model/manage/apis.js';
import { apis } from '../../packages/auth-server/src/operations/entries/apis.js';
import { AuthServer, basic, TESTER } from '../support/auth-server.js';
import { guardOf, statusOf } from '../support/guards.js';

const PROXIES = {
  'passes it on': (reply, response) => reply.pipe(response),
  'cuts it into single bytes': (reply, response) =>
    reply
      .on('data', (chunk) => {
        for (const byte of chunk) response.write(Buffer.of(byte));
      })
      .on('end', () => response.end()),
  'holds all of it back': (reply, response) => buffer(reply).then((whole) => response.end(whole), String),
  'holds back all but its start': (reply, response) =>
    reply.once('data', (first) => {
      response.write(first);
      buffer(reply).then((rest) => response.end(rest), String);
    }),
};

/** A guard behind a proxy that treats a stream in its own way, and the polls that have passed. */
async function behind(treat, options = {}) {
  const auth = await AuthServer.forTest();
  const polls = [];
  const proxy = createServer(async (incoming, response) => {
    const body = await text(incoming);
    if (incoming.url === '/revocations') polls.push(Object.fromEntries(new URLSearchParams(body)));
    const outgoing = request(
      auth.url + incoming.url,
      { method: incoming.method, headers: incoming.headers },
      (reply) => {
        response.writeHead(reply.statusCode, { 'content-type': reply.headers['content-type'] });
        (reply.headers['content-type'].includes('ndjson') ? treat : PROXIES['passes it on'])(
          reply.on('error', () => response.destroy()),
          response,
        );
      },
    );
    response.on('close', () => outgoing.destroy());
    outgoing.on('error', () => response.destroy()).end(body);
  }).listen(0, '127.0.0.1');
  await once(proxy, 'listening');
  onTestFinished(() => proxy.close().closeAllConnections());
  const guard = guardOf(auth, { internalUrl: `http://127.0.0.1:${proxy.address().port}`, ...options });
  await expect.poll(() => polls.at(-1)?.stream).toBe('check');

  async function revokeOne() {
    const token = (await auth.clientToken()).body.access_token;
    expect(await statusOf(guard, token)).toBe(200);
    await auth.postAs('reports', '/revoke', { token });
    // Well before the ten seconds after which a held poll ends by itself.
    await expect.poll(() => statusOf(guard, token), { timeout: 5_000 }).toBe(401);
  }
  return { auth, guard, polls, revokeOne };
}

test.each(['passes it on', 'cuts it into single bytes'])(
  'one request brings many revocations through a proxy that %s',
  async (how) => {
    const { polls, revokeOne } = await behind(PROXIES[how]);
    const before = polls.length;
    for (let count = 0; count < 8; count++) await revokeOne();
    // A busy machine can make the guard ask again, but not for each.
    expect(polls.length - before).toBeLessThan(5);
  },
);

test.each(['holds all of it back', 'holds back all but its start'])(
  'the guard goes back to plain polls behind a proxy that %s',
  async (how) => {
    const { polls, revokeOne } = await behind(PROXIES[how]);
    for (let count = 0; count < 3; count++) await revokeOne();
    expect(polls.filter(({ stream }) => stream)).toHaveLength(1);
  },
);

test("a stream does not outlast its API's secret", async () => {
  const { auth, guard } = await behind(PROXIES['passes it on']);
  await auth.settled(apis.update(auth.installation, TESTER, 'contacts', { secret: 'another-secret-0123456789' }));
  await auth.postAs('reports', '/revoke', { token: (await auth.clientToken()).body.access_token });
  await expect.poll(() => guard.status().reason, { timeout: 5_000 }).toContain('credentials');
});

/** Such a guard wants a page every second. */
const IMPATIENT = { maxStaleness: 3 };

test('an idle guard stays current on one request, by the empty pages of its stream', async () => {
  let pages = 0;
  const counting = (reply, response) =>
    reply.on('data', (chunk) => (pages += String(chunk).split('"cursor"').length - 1)).pipe(response);
  const { guard, polls } = await behind(counting, IMPATIENT);
  const before = { pages, polls: polls.length };
  await expect.poll(() => pages - before.pages).toBeGreaterThanOrEqual(5);
  expect(guard.status()).toEqual({ state: 'ready' });
  // A busy machine can make the guard ask again, but not for each.
  expect(polls.length - before.polls).toBeLessThan(4);
});

test.each([
  ['cuts', (response) => response.destroy()],
  ['ends', (response) => setTimeout(() => response.end(), 700)],
  ['stops passing on', () => {}],
])('behind a proxy that %s long replies, the guard asks for short ones and reports no failure', async (_, limit) => {
  const events = [];
  const cutting = (reply, response) => {
    let pages = 0;
    reply.on('data', (chunk) => {
      response.write(chunk, () => {
        if (!String(chunk).includes('"cursor"') || ++pages < 2) return;
        reply.removeAllListeners('data');
        limit(response);
      });
    });
    reply.on('end', () => response.end());
  };
  const { polls, revokeOne } = await behind(cutting, { ...IMPATIENT, onEvent: ({ message }) => events.push(message) });
  expect(polls.at(-1).duration).toBe('30000');
  await expect.poll(() => polls.filter(({ stream, duration }) => stream && !duration).length).toBeGreaterThan(1);
  expect(events.filter((message) => message.includes('cannot be read'))).toEqual([]);
  await revokeOne();
});

test('a stream has a page after each wait until its duration is over, and without one ends at the first', async () => {
  const auth = await AuthServer.forTest();
  const { cursor, keys } = (await auth.postAs('contacts', '/revocations', { version: '1' })).body;
  const ask = async (fields) => {
    const body = new URLSearchParams({ version: '1', cursor, kids: keys.map(({ kid }) => kid).join(), ...fields });
    const reply = await fetch(`${auth.url}/revocations`, {
      method: 'POST',
      headers: { authorization: basic('contacts') },
      body,
    });
    return (await reply.text())
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));
  };
  const pages = await ask({ stream: 'true', wait: '200', duration: '2000' });
  expect(pages.length).toBeGreaterThan(1);
  expect(pages.length).toBeLessThanOrEqual(11);
  for (const page of pages) expect(page).toMatchObject({ cursor, revocations: [], more: false });
  expect(await ask({ stream: 'true', wait: '200' })).toHaveLength(1);
  expect(await ask({ wait: '200', duration: '30000' })).toHaveLength(1);
  // Pages come no faster than this, whatever is asked.
  expect((await ask({ stream: 'true', wait: '1', duration: '1000' })).length).toBeLessThanOrEqual(11);
  expect(await ask({ stream: 'true', wait: '200', duration: 'long' })).toMatchObject([{ error: 'invalid_request' }]);
});

test("a stream does not outlast the overlap of its API's old secret", async () => {
  const auth = await AuthServer.forTest();
  const { cursor, keys } = (await auth.postAs('contacts', '/revocations', { version: '1' })).body;
  await auth.change((change) => rotateApiSecret(change, 'contacts', { overlapMs: 3_600_000 }));
  await auth.advance(3_595_000);
  const kids = keys.map(({ kid }) => kid).join();
  const body = new URLSearchParams({ version: '1', cursor, kids, stream: 'true', wait: '1000', duration: '30000' });
  const reply = await fetch(`${auth.url}/revocations`, {
    method: 'POST',
    headers: { authorization: basic('contacts') },
    body,
  });
  expect(reply.status).toBe(200);
  expect((await reply.text()).trim().split('\n').length).toBeLessThanOrEqual(6);
});
