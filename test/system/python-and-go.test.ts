// The recipes of docs/apis/python-and-go.md, with Debian's PyJWT and go-oidc.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { rotateKeys } from '../../packages/auth-server/src/model/keys/manage.js';
import { AuthServer, basic, PASSWORD, secretOf } from '../support/auth-server.js';
import { blocksOf } from '../support/manual.js';
import { environment, freePort, repository, run, start, temporaryFolder } from '../support/processes.js';
import { newKey } from '../support/proofs.js';
import { CALLBACK, codeRequest, Visitor } from '../support/visitor.js';

const PAGE = 'apis/python-and-go.md';
const WAYS = ['by key set', 'by introspection', 'behind the gate'];
const SETUP = {
  apis: [
    {
      name: 'notes',
      secret: secretOf('notes'),
      audience: 'https://notes.example',
      scopes: ['notes:read', 'notes:write'],
    },
    { name: 'billing', audience: 'https://billing.example', scopes: ['notes:read'] },
    { name: 'other', audience: 'https://other.example', signing_alg: 'RS256', scopes: ['notes:read'] },
  ],
  clients: [
    { client_id: 'job', type: 'service', client_secret: secretOf('job'), scope: 'notes:read notes:write' },
    {
      client_id: 'https://notes.example',
      type: 'spa',
      redirect_uris: [CALLBACK],
      id_token_signed_response_alg: 'ES256',
    },
  ],
  users: [{ username: 'reader', password: PASSWORD }],
};

const auth = await AuthServer.start({ setup: SETUP });
afterAll(() => auth.close());

const tokenFor = async (fields = {}, headers = {}) => {
  const form = { grant_type: 'client_credentials', scope: 'notes:read', resource: 'https://notes.example', ...fields };
  return (await auth.postAs('job', '/token', form, headers)).body.access_token;
};

/** Its audience is the API's, since that is its client's id. */
async function idToken() {
  const client_id = 'https://notes.example';
  const { path, exchange } = codeRequest(auth, { client_id, scope: 'openid' });
  const { code } = (await (await Visitor.signedIn(auth, 'reader')).approve(path)).params;
  return (await auth.post('/token', { ...exchange, code })).body.id_token;
}

const LANGUAGES = {
  async python(cwd: string, server: string, caller: string) {
    writeFileSync(join(cwd, 'api.py'), server);
    writeFileSync(join(cwd, 'caller.py'), caller);
    return ['/usr/bin/python3', ['api.py']];
  },
  async go(cwd: string, server: string, caller: string) {
    writeFileSync(join(cwd, 'main.go'), server);
    writeFileSync(join(cwd, 'caller.go'), caller);
    // Debian keeps its Go libraries in a GOPATH, so nothing is downloaded.
    const env = environment({ GO111MODULE: 'off', GOPATH: '/usr/share/gocode', GOFLAGS: '', GOPROXY: 'off' });
    await run('/usr/bin/go', ['build', '-o', 'api'], { cwd, env });
    return [join(cwd, 'api'), []];
  },
};

/** Returns a function that calls the API, and yields its status. */
async function startApi(language: string, way: string, issuerPort = auth.server.port) {
  const [cwd, apiPort] = [temporaryFolder(), await freePort()];
  const ports = { 3000: apiPort, 4000: issuerPort };
  const [server, ...callers] = blocksOf(PAGE, language, ports).map((code) => code.replace(', 3000,', `, ${apiPort},`));
  const [command, args] = await LANGUAGES[language](cwd, server, callers[WAYS.indexOf(way)]);
  const settings = { NOTES_API_SECRET: secretOf('notes'), KEYTURN_ISSUER: `http://127.0.0.1:${issuerPort}` };
  const api = start(command, args, { cwd, env: environment(settings) });
  // Python's server survives a Ctrl-C that comes during a request.
  onTestFinished(async () => void (await api.kill('SIGTERM')));
  await expect.poll(() => fetch(`http://127.0.0.1:${apiPort}`).then(() => 'answers', String)).toBe('answers');

  const port = way === 'behind the gate' ? await freePort() : apiPort;
  if (way === 'behind the gate') {
    writeFileSync(join(cwd, 'rules.yaml'), 'rules: [{ path: /*, allow: authenticated }]');
    const env = environment({ ...settings, GATE_PORT: String(port) });
    env.PATH = `${join(repository, 'node_modules/.bin')}:${env.PATH}`;
    await start('sh', ['-c', blocksOf(PAGE, 'sh', ports)[0]], { cwd, env }).printed(/Listening/);
  }
  return (token?: string) =>
    fetch(`http://127.0.0.1:${port}/notes`, { headers: token ? { authorization: `Bearer ${token}` } : {} });
}

describe.each(Object.keys(LANGUAGES))('%s', (language) => {
  test.each(WAYS)('%s', async (way) => {
    const call = await startApi(language, way);
    const statusOf = async (token?: string) => (await call(token)).status;
    const token = await tokenFor();
    expect(await (await call(token)).json()).toEqual({ owner: 'job' });
    expect(await statusOf(await tokenFor({ scope: 'notes:write' }))).toBe(403);

    const [header, , signature] = token.split('.');
    const proof = await (await newKey()).proof(auth);
    const { kid } = (await auth.get('/jwks')).body.keys.find(({ kty }) => kty === 'RSA');
    const rsaHeader = Buffer.from(JSON.stringify({ alg: 'ES256', typ: 'at+jwt', kid })).toString('base64url');
    const refused = {
      none: undefined,
      nonsense: 'x',
      'of the wrong kind of key': [rsaHeader, ...token.split('.').slice(1)].join('.'),
      forged: [header, (await tokenFor()).split('.')[1], signature].join('.'),
      "another API's": await tokenFor({ resource: 'https://billing.example' }),
      'an ID token': await idToken(),
      'bound to a key': await tokenFor({}, proof),
    };
    expect(Object.values(refused).slice(1)).not.toContain(undefined);
    for (const [name, each] of Object.entries(refused)) expect(await statusOf(each), name).toBe(401);

    await auth.change((change) => rotateKeys(change, { force: true }));
    expect(await statusOf(await tokenFor())).toBe(200);

    await auth.post('/revoke', { token }, { authorization: basic('job') });
    if (way === 'behind the gate') await expect.poll(() => statusOf(token)).toBe(401);
    else expect(await statusOf(token)).toBe(way === 'by key set' ? 200 : 401);
  });
});

test.each([
  ['python', 'by key set', 503],
  ['python', 'by introspection', 503],
  ['go', 'by key set', 401],
  ['go', 'by introspection', 503],
])('%s %s answers %i if Keyturn has never been reachable', async (language, way, status) => {
  const call = await startApi(language, way, await freePort());
  expect((await call(await tokenFor())).status).toBe(status);
});

test.each(Object.keys(LANGUAGES))(
  '%s by key set keeps the keys that it has, through an outage and a revocation',
  async (language) => {
    const own = await AuthServer.forTest({ setup: SETUP });
    const newToken = async () =>
      (await own.clientToken('job', { resource: 'https://notes.example' })).body.access_token;
    const call = await startApi(language, 'by key set', own.server.port);
    const before = await newToken();
    expect((await call(before)).status).toBe(200);
    await own.cli(['keys', 'revoke', '--all', '--yes']);
    await own.server.replica.sync();
    const after = await newToken();
    const statuses = async () => [(await call(after)).status, (await call(before)).status];
    expect(await statuses()).toEqual([401, 200]);
    await own.server.close();
    expect(await statuses()).toEqual([401, 200]);
  },
);
