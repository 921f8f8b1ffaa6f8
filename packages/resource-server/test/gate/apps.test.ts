// One gate for several apps, and what each is told.

import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { Certificates } from '../../../../test/support/certificates.js';
import { proseOf } from '../../../../test/support/manual.js';
import { HOST, startProxy } from '../support/gate.js';
import { headOf, startRawApp, statusOf, valuesOf } from '../support/wire.js';

const PAGE = ['Sec-Fetch-Mode', 'navigate'];
const SIGN_IN = { GATE_URL: 'https://app.test', GATE_CLIENT_ID: 'gate', GATE_COOKIE_SECRETS: 'c'.repeat(32) };
const utf8 = (bytes: string) => Buffer.from(bytes, 'latin1').toString();

/** `get` gives the reply to the caller, and `told` the headers for the app: in its request, or in the answer to the proxy. */
async function start(options, isProxy = true) {
  const started = await startProxy({ ...options, env: { ...(!isProxy && { GATE_UPSTREAM: '' }), ...options.env } });
  async function get(path: string, ...headers) {
    const question = [
      ['X-Forwarded-Method', 'GET'],
      ['X-Forwarded-Uri', path],
    ];
    const host = valuesOf({ headers }, 'host').length > 0 ? [] : [HOST];
    const caller = await started.call();
    caller.send(
      headOf(`GET ${isProxy ? path : '/check'} HTTP/1.1`, [...host, ...(isProxy ? [] : question), ...headers]),
    );
    const reply = await caller.reply();
    caller.socket.destroy();
    const told = (name) =>
      valuesOf(isProxy ? started.app.seen.at(-1) : reply, name)
        .filter(Boolean)
        .map(utf8);
    return { status: statusOf(reply), body: utf8(reply.body), reply, told };
  }
  return { ...started, get };
}

test("a request goes to its own rule's upstream, or else to GATE_UPSTREAM", async () => {
  const [wiki, media] = [await startRawApp(), await startRawApp()];
  const rules = [
    { host: 'media.test', path: '/*', allow: 'anyone', upstream: media.url },
    { host: 'app.test', path: '/wiki/*', allow: 'anyone', upstream: wiki.url },
    { path: '/*', allow: 'anyone' },
  ];
  const { app, get } = await start({ rules });
  for (const path of ['/wiki/a', '/wiki//b', '/wiki/c%2Fd', '/WIKI/e', '/f']) await get(path);
  await get('/wiki/g', ['Host', 'media.test']);
  const paths = ({ seen }) => seen.map(({ line }) => line.split(' ')[1]);
  expect([wiki, app, media].map(paths)).toEqual([
    ['/wiki/a', '/wiki//b', '/wiki/c%2Fd'],
    ['/WIKI/e', '/f'],
    ['/wiki/g'],
  ]);
  expect((await (await start({ rules: rules.slice(0, 2), env: { GATE_UPSTREAM: '' } })).get('/wiki/h')).status).toBe(
    200,
  );
});

test.each([
  [{ GATE_UPSTREAM: '' }, { upstream: 'http://127.0.0.1:1' }, 'The rule for /* has no upstream'],
  [{ GATE_UPSTREAM: '', GATE_PROXY: 'nginx' }, { upstream: 'http://127.0.0.1:1' }, 'The rule for /a has an upstream'],
  [{}, { credential: 'cookie' }, 'browser sign-in is off'],
  [{ GATE_UPSTREAM_TIMEOUT: 'long' }, {}, 'GATE_UPSTREAM_TIMEOUT is "long"'],
  [{ GATE_UPSTREAM_CA_FILE: import.meta.filename }, {}, 'GATE_UPSTREAM_CA_FILE must hold one or more certificates'],
])('%j with the rule %j stops the start', async (env, fields, message) => {
  const rules = [
    { path: '/a', allow: 'anyone', ...fields },
    { path: '/*', allow: 'anyone' },
  ];
  await expect(startProxy({ env, rules })).rejects.toThrow(message);
});

describe.each([
  ['as a proxy', true],
  ['by forward auth', false],
])('%s', (_, isProxy) => {
  const headers = {
    'Remote-User': 'username',
    'Remote-Email': 'email',
    'Remote-Groups': 'groups',
    'X-Forwarded-User': 'subject',
    'X-Tenant': 'claims.tenant_id',
    'X-Team': 'claims.attributes.team',
    'X-Plan': 'claims.https://app.test/plan',
  };
  const open = [
    { path: '/hooks/*', allow: 'unchecked' },
    { path: '/*', allow: 'anyone' },
  ];

  test('groups need one match, beside the roles', async () => {
    const rules = [{ path: '/*', groups: ['staff', 'Équipe'], roles: ['Editor'] }];
    const { get, as } = await start({ rules }, isProxy);
    const member = (groups, roles = ['Editor']) => as({ roles, claims: { groups } });
    expect((await get('/', await member(['other', 'Équipe']))).status).toBe(200);
    expect((await get('/')).status).toBe(401);
    expect((await get('/', await member(['staff'], []))).body).toContain('needs the role Editor');
    expect((await get('/', await member(['Staff']), PAGE)).body).toContain('needs the group staff or Équipe. Ask');
    expect((await get('/', await member(undefined))).body).toContain("add groups to the API's user_claims");
  });

  test('headers give the values under the names that the app expects', async () => {
    const { get, as } = await start({ headers, rules: open }, isProxy);
    const claims = {
      preferred_username: 'zoë 山田',
      email: 'z+1@example.com',
      email_verified: true,
      groups: ['night shift', 'b'],
      tenant_id: 77,
      attributes: { team: 'a, b' },
      'https://app.test/plan': { seats: 3 },
    };
    const { told } = await get('/', await as({ subject: 'u1', claims }));
    expect(Object.keys(headers).flatMap((name) => told(name.toLowerCase()))).toEqual([
      ...['zoë 山田', 'z+1@example.com', 'night shift,b', 'u1', '77', 'a, b', '{"seats":3}'],
    ]);
    const unverified = await get('/', await as({ claims: { ...claims, email_verified: false } }));
    expect([unverified.told('remote-email'), (await get('/')).told('remote-user')]).toEqual([[], []]);
  });

  test('a caller can supply none of them, on any rule', async () => {
    const { get, app } = await start({ headers, rules: open }, isProxy);
    for (const path of ['/', '/hooks/a'])
      for (const header of [
        ['remote-user', 'x'],
        ['REMOTE_USER', ''],
        ['X.Tenant', '1'],
        ['Connection', 'a, Remote-User'],
      ])
        expect((await get(path, header)).status, header[0]).toBe(403);
    expect(app.seen).toEqual([]);
  });

  test('a value arrives exactly, or its request is refused with the reason', async () => {
    const { get, as } = await start({ headers, rules: open }, isProxy);
    const unit = fc.oneof(
      { weight: 8, arbitrary: fc.constantFrom(...'aé山😀%"') },
      fc.constantFrom(...' ,\t\r\n\0\x7f\x85\ud800'),
    );
    const texts = fc.string({ unit, minLength: 1, maxLength: 5 });
    const outcomes = { 200: 0, 403: 0 };
    await fc.assert(
      fc.asyncProperty(texts, fc.array(texts, { minLength: 1, maxLength: 2 }), async (name, groups) => {
        const { status, body, told } = await get('/', await as({ claims: { preferred_username: name, groups } }));
        outcomes[status]++;
        if (status === 200)
          expect([told('remote-user'), told('remote-groups')[0].split(',')]).toEqual([[name], groups]);
        else expect(body).toMatch(/(username|groups) cannot be sent in the header Remote-/);
      }),
      { seed: 29, numRuns: 150 },
    );
    expect(Math.min(outcomes[200], outcomes[403])).toBeGreaterThan(30);
  });

  test('with credential: cookie, no token counts, and the app gets its own', async () => {
    const rules = [
      { path: '/closed/*', allow: 'authenticated', credential: 'cookie' },
      { path: '/open/*', allow: 'anyone', credential: 'cookie' },
      { path: '/*', allow: 'authenticated' },
    ];
    const { get, as } = await start({ rules, env: SIGN_IN }, isProxy);
    const token = await as({});
    expect((await get('/a', token)).told('authorization')).toEqual([]);
    for (const path of ['/closed/a', '/CLOSED/a']) {
      const { status, body, reply } = await get(path, token);
      expect([status, body, valuesOf(reply, 'www-authenticate')]).toEqual([401, expect.stringContaining('cookie'), []]);
    }
    const { told } = await get('/open/a', ['Authorization', 'Bearer own'], ['X-API-Key', 'its']);
    expect(['authorization', 'x-api-key', 'x-principal-kind'].flatMap(told)).toEqual([
      'Bearer own',
      'its',
      'anonymous',
    ]);
  });

  test('a path with several readings needs only the rules that one of them could meet', async () => {
    const rules = [
      { path: '/', roles: ['Owner'] },
      { path: '/admin/*', roles: ['Administrator'] },
      { path: '/*', allow: 'authenticated' },
    ];
    const { get, as } = await start({ rules }, isProxy);
    const user = await as({});
    for (const path of ['/index.jsp;jsessionid=1', '/a//b', '/a//admin/b', '/a%2Fadmin'])
      expect((await get(path, user)).status, path).toBe(200);
    const owner = await as({ roles: ['Owner'] });
    for (const path of ['/admin;a/b', '//admin/b', '//host/admin/b', '/;a/admin/b', '/ADMIN%2Fb'])
      expect((await get(path, owner)).body, path).toMatch(
        /could read this path as one that \/admin\/\* covers.*Administrator/,
      );
    expect((await get('/;a', user)).body).toContain('needs the role Owner');
  });

  test.each([
    ['/unlisted', 403, 'No rule lists'],
    ['/a/../b', 403, 'more than one way'],
    ['/caf%E9', 403, 'not UTF-8'],
    ['/_gate/nothing', isProxy ? 404 : 403, isProxy ? 'sign-in is off' : 'No rule lists'],
    ['/closed', 401, 'not signed in'],
  ])('a browser at %s gets a page, and a program JSON', async (path, status, reason) => {
    const { get } = await start({ rules: [{ path: '/closed', allow: 'authenticated' }] }, isProxy);
    expect(await get(path, PAGE)).toMatchObject({
      status,
      body: expect.stringMatching(`^<!doctype[^]*${reason}.*<a href`),
    });
    expect(JSON.parse((await get(path)).body)).toHaveProperty('error');
  });
});

describe('a mistake in the set-up is named', () => {
  test('a rule that lies outside the path of GATE_URL', async () => {
    const paths = ['/admin/*', '/wiki/admin/*', '/wiki', '/*'];
    const rules = paths.map((path) => ({ path, allow: 'anyone' }));
    const { log } = await start({ rules, env: { GATE_URL: 'https://app.test/wiki' } });
    expect(log.filter(({ level }) => level === 40).map(({ msg }) => msg)).toEqual([
      expect.stringMatching(/^The rule for \/admin\/\* /),
    ]);
  });

  test("a proxy that asks about the gate's own pages", async () => {
    const { get } = await start({ env: SIGN_IN }, false);
    expect((await get('/wiki/_gate/sign-in')).body).toContain('route them straight to the gate');
  });

  test('a forgotten upstream', async () => {
    const { call } = await start({}, false);
    const { body } = await (await call()).send(headOf('GET / HTTP/1.1', [HOST, PAGE])).reply();
    expect(body).toMatch(/^<!doctype.*GATE_UPSTREAM/s);
  });
});

describe('an app with HTTPS', () => {
  const certificates = new Certificates();
  const strangers = new Certificates();
  afterAll(() => [certificates, strangers].map((each) => each.close()));
  const selfSigned = certificates.make('/CN=appliance');
  const otherName = certificates.server('DNS:elsewhere.test');
  const proper = certificates.server();

  test.each([
    ['a certificate for its name, by a listed authority', proper, certificates.ca, 200],
    ['the same, with nothing listed', proper, undefined, 502],
    ['the same, by another authority', proper, strangers.ca, 502],
    ['another name, by a listed authority', otherName, certificates.ca, 502],
    ['another name, itself listed', otherName, otherName, 200],
    ['a self-signed one for another name, itself listed', selfSigned, selfSigned, 200],
    ['the same, with another listed', selfSigned, strangers.make('/CN=appliance'), 502],
  ])('that shows %s', async (_, { cert, key }, listed, status) => {
    const app = createServer({ cert, key }, (_, response) => response.end()).listen(0, '127.0.0.1');
    await once(app, 'listening');
    onTestFinished(() => app.close().closeAllConnections());
    const file = join(certificates.folder, 'listed.pem');
    writeFileSync(file, `A comment\r\n${strangers.server().cert}${listed?.cert}`);
    const env = { GATE_UPSTREAM: `https://127.0.0.1:${app.address().port}`, GATE_UPSTREAM_CA_FILE: listed && file };
    const { get, log } = await start({ env });
    expect((await get('/')).status).toBe(status);
    if (status === 502) expect(log.at(-1).cause).toMatch(/certificate/);
  });
});

test('metrics are on a port of their own, with no label that a caller chooses', async () => {
  const { app, gate, get } = await start({ env: { GATE_METRICS_PORT: '0' } });
  for (const path of ['/metrics', '/secret', '/admin/x']) await get(path);
  app.stop();
  expect((await get('/', PAGE)).body).toMatch(/The app does not answer.*Try again/);
  const text = await (await fetch(`http://127.0.0.1:${gate.metricsPort}/metrics`)).text();
  expect(text.split('\n')).toEqual(
    expect.arrayContaining([
      'guard_decisions_total{outcome="allowed"} 3',
      'guard_decisions_total{outcome="unauthorized"} 1',
      `keyturn_gate_upstream_duration_seconds_count{upstream="${app.url}",status="2xx"} 2`,
      `keyturn_gate_upstream_failures_total{upstream="${app.url}",error="bad_gateway"} 1`,
      expect.stringMatching(/^guard_key_age_seconds /),
    ]),
  );
  expect(text).not.toContain('secret');
  const [section] = proseOf('operations/monitoring.md').match(/## The gate's metrics.*?\n## /s);
  expect(new Set(section.match(/(?<=`)(keyturn|guard)_\w+/g))).toEqual(
    new Set(text.match(/(?<=# TYPE )(keyturn|guard)_\w+/g)),
  );
});
