import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { AuthServer, basic } from '../../../../test/support/auth-server.js';
import { guardOf } from '../../../../test/support/guards.js';
import { repository } from '../../../../test/support/processes.js';
import { proxyDatabase } from '../../../../test/support/tcp-proxy.js';
import { Visitor } from '../../../../test/support/visitor.js';
import { rotateKeys } from '../../src/model/keys/manage.js';
import { readConfig } from '../../src/platform/settings/config.js';
import { DAY, HOUR } from '../../src/platform/time.js';

let auth: AuthServer;

beforeAll(async () => {
  auth = await AuthServer.start({ env: { KEYTURN_METRICS_PORT: '0' } });
});
afterAll(() => auth.close());

/** Each series, as it is written less the prefix, with its value. */
async function scrape({ server } = auth) {
  const page = await (await fetch(`http://127.0.0.1:${server.metricsPort}/metrics`)).text();
  return Object.fromEntries(
    [...page.matchAll(/^keyturn_(.*) (\S+)$/gm)].map(([, name, value]) => [name, Number(value)]),
  );
}

const logged = (id: string, { logLines } = auth) =>
  logLines.map((line) => JSON.parse(line)).filter((line) => line.requestId === id);

describe('metrics', () => {
  test('are off by default, and otherwise on loopback at a port of their own', async () => {
    expect(readConfig({}).metrics).toBeUndefined();
    expect(readConfig({ KEYTURN_HOST: '0.0.0.0', KEYTURN_METRICS_PORT: '9464' }).metrics).toEqual({
      host: '127.0.0.1',
      port: 9464,
    });
    expect((await auth.get('/metrics')).status).toBe(404);
    await expect(auth.addReplica({ KEYTURN_METRICS_PORT: String(auth.server.metricsPort) })).rejects.toThrow(
      'KEYTURN_METRICS_PORT',
    );
  });

  test('count token requests by grant and outcome, and time them', async () => {
    const replica = await auth.addReplica();
    await Promise.all([replica.clientToken(), replica.clientToken(), replica.signIn(), replica.refresh('spent')]);
    await replica.post('/token', { grant_type: 'client_credentials' }, { authorization: basic('reports', 'wrong') });
    await replica.postAs('contacts', '/credential-exchange', { api_key: 'wrong' });
    expect(await scrape(replica)).toMatchObject({
      'token_requests_total{grant="client_credentials",outcome="issued"}': 2,
      'token_requests_total{grant="client_credentials",outcome="invalid_client"}': 1,
      'token_requests_total{grant="password",outcome="issued"}': 1,
      'token_requests_total{grant="refresh_token",outcome="invalid_grant"}': 1,
      'token_requests_total{grant="api_key",outcome="invalid_grant"}': 1,
      'request_duration_seconds_count{route="/token",status="2xx"}': 3,
      'request_duration_seconds_count{route="/token",status="4xx"}': 2,
    });
  });

  test('gain no series from what callers make up', async () => {
    const round = (word: string) =>
      Promise.all([
        auth.get(`/${word}`),
        auth.get(`/admin/users/${word}`),
        auth.get(`/console/${word}?${word}`),
        auth.post('/console', { word }),
        auth.postAs(word, '/token', { grant_type: word }),
        auth.clientToken('reports', { scope: word }),
      ]);
    await round('madeup');
    const series = Object.keys(await scrape());
    await Promise.all(['one', 'two', 'three'].map(round));
    expect(Object.keys(await scrape())).toEqual(series);
    expect(series.join()).not.toContain('madeup');
    expect(series).toContain('request_duration_seconds_count{route="/admin/users/:name",status="4xx"}');
  });

  test("follow a key's age, the guards and the pool", async () => {
    guardOf(auth);
    await expect.poll(async () => (await scrape()).feed_waiting_guards).toBe(1);
    await auth.advance(2 * DAY);
    const before = await scrape();
    expect(before['signing_key_age_seconds{alg="ES256"}'] / 3600).toBeCloseTo(48, 1);
    expect(before['signing_key_rotation_due_seconds{alg="ES256"}'] / 86_400).toBeCloseTo(28, 1);
    await auth.change((change) => rotateKeys(change, { force: true }));
    const during = await auth.installation.db.transaction(() => scrape());
    expect(during['signing_key_age_seconds{alg="ES256"}']).toBeLessThan(60);
    expect(during['database_connections{state="busy"}']).toBeGreaterThan(0);
  });

  test('are still served in a database outage, and show it', async () => {
    const link = await proxyDatabase(auth.env.DATABASE_URL);
    const replica = await auth.addReplica({ DATABASE_URL: link.url });
    link.set('refuse');
    const { status, headers } = await replica.signIn();
    expect(status).toBe(503);
    expect(logged(headers.get('x-request-id'), replica)[0].reason).toContain('database is unavailable');
    await auth.advance(HOUR);
    const series = await scrape(replica);
    expect(series['token_requests_total{grant="password",outcome="temporarily_unavailable"}']).toBe(1);
    expect(series.feed_lag_seconds).toBeGreaterThanOrEqual(3600);
  });

  test('are those that the manual lists and the example alerts use', async () => {
    await auth.clientToken();
    const namesIn = (source: string) =>
      new Set(source.match(/(?<=keyturn_)\w+/g).map((name) => name.replace(/_(bucket|count|sum)$/, '')));
    const served = namesIn(
      Object.keys(await scrape())
        .map((series) => `keyturn_${series}`)
        .join(' '),
    );
    // The gate's own tests check its section.
    const page = readFileSync(`${repository}/docs/operations/monitoring.md`, 'utf8');
    expect(namesIn(page.replace(/## The gate's metrics.*?\n## /s, ''))).toEqual(served);
    const rules = parse(readFileSync(`${repository}/examples/alerts.yaml`, 'utf8')).groups.flatMap(
      (group) => group.rules,
    );
    expect([...served]).toEqual(expect.arrayContaining([...namesIn(rules.map((rule) => rule.expr).join(' '))]));
  });
});

describe('a request id', () => {
  test.each([
    ['/authorize?client_id=nobody', '/authorize', 400],
    ['/no/such/page', 'unknown', 404],
  ])('on the error page of %s is in the log', async (path, route, status) => {
    const tab = await new Visitor(auth).open(path);
    const id = tab.headers['x-request-id'];
    expect(tab.text).toContain(`request ${id}`);
    expect(logged(id)[0]).toMatchObject({ level: 30, route, status });
  });

  test('leads to the cause of a failure, which the page keeps to itself', async () => {
    const broken = await AuthServer.forTest();
    await broken.installation.db.query('alter table users rename to gone');
    const tab = await (await new Visitor(broken).open('/sign-in')).signIn('editor');
    expect(tab.status).toBe(500);
    expect(tab.text).not.toContain('users');
    expect(logged(/request (\S+)$/.exec(tab.text)[1], broken)[0].stack).toContain('"users" does not exist');
  });

  test("is the proxy's if that is harmless, and otherwise new", async () => {
    const idFor = async (id: string) =>
      (await auth.get('/healthz', { 'x-request-id': id })).headers.get('x-request-id');
    expect(await idFor('edge-0af7')).toBe('edge-0af7');
    expect(logged('edge-0af7')).toMatchObject([{ level: 20, route: '/healthz', status: 200 }]);
    const others = await Promise.all(['<b>', 'a b', 'x'.repeat(65), ''].map(idFor));
    expect(new Set(others.filter((id) => /^[\w-]{10,20}$/.test(id))).size).toBe(4);
  });

  test.each(['http://[/', '*', '/%'])('is on the refusal of the request target %s', async (target) => {
    const socket = connect(auth.server.port, '127.0.0.1');
    socket.write(`GET ${target} HTTP/1.1\r\nHost: keyturn\r\nConnection: close\r\n\r\n`);
    expect(await text(socket)).toMatch(/^HTTP\/1.1 40[04] .*X-Request-Id/s);
  });
});
