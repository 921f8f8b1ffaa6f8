// The built servers under OpenTelemetry's stock set-up, which only this test installs.

import { randomBytes } from 'node:crypto';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { closeServer, listen } from '@keyturn/shared/service';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { AuthServer, basic, CONTACTS, PASSWORD, secretOf } from '../support/auth-server.js';
import { createDatabase } from '../support/database.js';
import { blocksOf } from '../support/manual.js';
import { environment, freePort, Process, repository, run } from '../support/processes.js';
import { documentServer, newKey } from '../support/proofs.js';

const spans = [];
const cleanUps: (() => unknown)[] = [];
const seenByApp = [];
const urls = { keyturn: '', gate: '', check: '', contacts: '' };
let prepared: AuthServer;

async function serve(handler) {
  const server = createServer(handler);
  cleanUps.push(() => closeServer(server, 0));
  return `http://127.0.0.1:${await listen(server, '127.0.0.1', 0, 'TEST')}`;
}

const valuesOf = (attributes) => Object.fromEntries(attributes.map(({ key, value }) => [key, Object.values(value)[0]]));

async function collect(request, response) {
  for (const { resource, scopeSpans } of (await json(request)).resourceSpans) {
    const service = valuesOf(resource.attributes)['service.name'];
    for (const span of scopeSpans.flatMap((scope) => scope.spans))
      spans.push({ ...span, service, attributes: valuesOf(span.attributes) });
  }
  response.writeHead(200, { 'content-type': 'application/json' }).end('{}');
}

beforeAll(async () => {
  const cwd = await mkdtemp(join(tmpdir(), 'keyturn-test-'));
  cleanUps.push(() => rm(cwd, { recursive: true }));
  await writeFile(join(cwd, 'package.json'), '{}');
  await writeFile(join(cwd, 'rules.yaml'), 'rules: [{ path: /notes/*, scopes: ["contacts:read"] }]');
  const [install, setUp] = blocksOf('operations/monitoring.md', 'sh').at(-1).split('\n');
  await run('sh', ['-c', `${install} --prefer-offline --no-audit --no-fund`], { cwd });

  const ports = {
    keyturn: await freePort(),
    gate: await freePort(),
    check: await freePort(),
    contacts: await freePort(),
  };
  for (const name in ports) urls[name] = `http://127.0.0.1:${ports[name]}`;
  prepared = await AuthServer.start({ env: { KEYTURN_ISSUER: urls.keyturn } });
  const database = await createDatabase();
  cleanUps.push(() => prepared.close(), database.drop);
  const app = await serve((request, response) => {
    seenByApp.push(request.rawHeaders);
    response.end();
  });

  const common = {
    ...prepared.env,
    NODE_OPTIONS: /'(.*)'/.exec(setUp)[1],
    OTEL_EXPORTER_OTLP_ENDPOINT: await serve(collect),
    OTEL_EXPORTER_OTLP_PROTOCOL: 'http/json',
    OTEL_BSP_SCHEDULE_DELAY: '50',
    // The default detectors ask cloud providers' metadata addresses.
    OTEL_NODE_RESOURCE_DETECTORS: 'env',
    OTEL_METRICS_EXPORTER: 'none',
    OTEL_LOGS_EXPORTER: 'none',
    GATE_AUDIENCE: CONTACTS,
    GATE_API_NAME: 'contacts',
    GATE_API_SECRET: secretOf('contacts'),
    GATE_API_KEYS: 'true',
    CONTACTS_API_SECRET: secretOf('contacts'),
    CONTACTS_DATABASE_URL: database.url,
  };
  async function start(name: string, [program, ...args]: string[], prefix: string, settings = {}) {
    const env = environment({ ...common, OTEL_SERVICE_NAME: name, [`${prefix}_PORT`]: `${ports[name]}`, ...settings });
    const running = new Process(process.execPath, [join(repository, program), ...args], { cwd, env });
    cleanUps.push(() => running.interrupt());
    await running.printed(/Listening/);
  }
  await start('keyturn', ['bin/keyturn.js', 'serve'], 'KEYTURN');
  await Promise.all([
    start('gate', ['packages/gate/bin/keyturn-gate.js', 'rules.yaml'], 'GATE', { GATE_UPSTREAM: app }),
    start('check', ['bin/keyturn-resource-server.js', 'gate', 'rules.yaml'], 'GATE'),
    start('contacts', ['bin/keyturn-resource-server.js', 'contacts'], 'CONTACTS'),
  ]);
});
afterAll(async () => {
  for (const cleanUp of cleanUps.reverse()) await cleanUp();
});

const CALLER = '00f067aa0ba902b7';

/** Sends a request in a new trace. Returns the reply, and the span that the service made for it. */
async function inTrace(service: string, path: string, init: RequestInit = {}) {
  const traceId = randomBytes(16).toString('hex');
  const headers = { ...init.headers, traceparent: `00-${traceId}-${CALLER}-01` };
  const text = await (await fetch(urls[service] + path, { ...init, headers })).text();
  const own = () => spans.filter((span) => span.traceId === traceId && span.parentSpanId === CALLER);
  await expect.poll(own).toHaveLength(1);
  return { text, span: own()[0] };
}

const askForToken = (client: string, form, secret?: string) =>
  inTrace('keyturn', '/token', {
    method: 'POST',
    headers: { authorization: basic(client, secret) },
    body: new URLSearchParams(form),
  });
const newToken = async () => (await prepared.clientToken()).body.access_token;

test('neither starting, nor background jobs, probes and the feed make a span', async () => {
  for (const path of ['/healthz', '/readyz']) {
    for (const url of [urls.keyturn, `${urls.gate}/_gate`, urls.check, urls.contacts])
      await expect.poll(async () => (await fetch(url + path)).status).toBe(200);
  }
  // A new key makes every guard poll again.
  await prepared.cli(['keys', 'rotate', '--now']);
  await sleep(1000);
  // A service exports its spans in order, so it has no earlier one to come.
  for (const service in urls) await inTrace(service, '/marker');
  expect(
    spans.filter(({ traceId }) => !spans.some((span) => span.traceId === traceId && span.parentSpanId === CALLER)),
  ).toEqual([]);
});

test("a token request's span has its client, grant type and outcome", async () => {
  const issued = await askForToken('reports', { grant_type: 'client_credentials' });
  expect(issued.span).toMatchObject({ name: 'POST /token', kind: 2 });
  expect(issued.span.attributes).toEqual({
    'http.request.method': 'POST',
    'http.route': '/token',
    'http.response.status_code': 200,
    'keyturn.client_id': 'reports',
    'keyturn.grant_type': 'client_credentials',
    'keyturn.outcome': 'ok',
  });
});

test('requests that are served together keep their own spans', async () => {
  const password = { grant_type: 'password', username: 'editor', password: 'wrong', resource: CONTACTS };
  const asked = await Promise.all([
    askForToken('terminal', password),
    askForToken('reports', { grant_type: 'client_credentials' }, 'a-wrong-secret'),
    askForToken('terminal', { grant_type: 'refresh_token', refresh_token: 'x' }),
    askForToken('reports', { grant_type: 'made up' }),
  ]);
  const said = asked.map(({ span }) =>
    ['client_id', 'grant_type', 'outcome'].map((name) => span.attributes[`keyturn.${name}`]),
  );
  expect(said).toEqual([
    ['terminal', 'password', 'invalid_grant'],
    ['reports', 'client_credentials', 'invalid_client'],
    ['terminal', 'refresh_token', 'invalid_grant'],
    [undefined, undefined, 'unsupported_grant_type'],
  ]);
});

test("the gate joins the caller's trace, and passes it on to the app with the other headers intact", async () => {
  const headers = { authorization: `Bearer ${await newToken()}`, 'X-Own': 'kept', baggage: 'a=b=c,a=2' };
  const { span } = await inTrace('gate', '/notes/1', { headers });
  expect(span).toMatchObject({
    name: 'GET /notes/*',
    attributes: { 'keyturn.client_id': 'reports', 'keyturn.outcome': 'allowed' },
  });
  const seen = seenByApp.at(-1);
  const valuesOf = (name: string) => seen.filter((_, index) => seen[index - 1] === name);
  expect(valuesOf('traceparent')).toEqual([`00-${span.traceId}-${span.spanId}-01`]);
  expect(valuesOf('baggage')).toEqual(['a=b=c,a=2']);
  expect([valuesOf('X-Own'), valuesOf('X-Principal-Subject')]).toEqual([['kept'], ['reports']]);
});

test('forward auth and the Contacts API join it too', async () => {
  const original = { 'x-forwarded-method': 'GET', 'x-forwarded-uri': '/notes/1' };
  const refused = await inTrace('check', '/check', { headers: { ...original, authorization: 'Bearer x' } });
  expect(refused.span.attributes).toMatchObject({ 'http.route': '/notes/*', 'keyturn.outcome': 'invalid_token' });
  const served = await inTrace('contacts', '/api/contacts', {
    headers: { authorization: `Bearer ${await newToken()}` },
  });
  expect(served.span.attributes).toMatchObject({ 'http.route': '/api/contacts', 'keyturn.client_id': 'reports' });
});

test('the exchange of an API key continues the trace at the auth server, and no span holds a secret', async () => {
  const created = await prepared.cli([
    'api-keys',
    'create',
    '--api',
    'contacts',
    '--user',
    'reader',
    '--scope',
    'contacts:read',
    '--json',
  ]);
  const [key] = /ktk_\w{90,}/.exec(created.stdout);
  const { span } = await inTrace('gate', '/notes/1', { headers: { 'x-api-key': key } });
  expect(span.attributes['keyturn.outcome']).toBe('allowed');
  await expect
    .poll(() => spans.filter(({ traceId }) => traceId === span.traceId).map(({ service }) => service))
    .toContain('keyturn');

  const signIn = { grant_type: 'password', username: 'editor', password: PASSWORD, resource: CONTACTS };
  const { access_token, refresh_token } = JSON.parse((await askForToken('terminal', signIn)).text);
  const headers = { authorization: `Bearer ${access_token}` };
  await inTrace('keyturn', '/set-password?token=in-a-link');
  await inTrace('keyturn', `/admin/api-keys/${key}`);
  await inTrace('gate', '/notes/in-a-path?token=in-a-link', { headers });
  await inTrace('contacts', '/api/contacts/in-a-path?token=in-a-link', { headers });
  const all = JSON.stringify(spans);
  for (const secret of [key, access_token, refresh_token, PASSWORD, '-secret', 'in-a-link', 'in-a-path'])
    expect(all).not.toContain(secret);
});

test('a path that only ends like a probe gets its span', async () => {
  expect((await inTrace('keyturn', '/admin/clients/jwks')).span.name).toMatch(/^GET \/admin\/clients/);
  expect((await inTrace('gate', '/notes/healthz')).span.name).toBe('GET /notes/*');
});

test("a third party's URL is in no span, and it is told nothing of the trace", async () => {
  const [key, site] = [await newKey(), await documentServer()];
  site.documents['/keys?api_key=in-a-url'] = ({ headers }, response) =>
    response.end(JSON.stringify(headers.traceparent ? {} : { keys: [key.jwk] }));
  const proof = { token_endpoint_auth_method: 'private_key_jwt', jwks_uri: `${site.url}/keys?api_key=in-a-url` };
  await prepared.apply({
    clients: [{ client_id: 'signer', ...proof, grant_types: ['client_credentials'], scope: 'contacts:read' }],
  });
  const outcome = async () => {
    const body = new URLSearchParams({
      grant_type: 'client_credentials',
      ...(await key.assertion(prepared, 'signer')),
    });
    return (await inTrace('keyturn', '/token', { method: 'POST', body })).span.attributes['keyturn.outcome'];
  };
  await expect.poll(outcome).toBe('ok');
  expect(JSON.stringify(spans)).not.toContain('in-a-url');
});
