// The manual's recipes and other runtimes, with the packed library and frameworks that only this test installs.

import { copyFile, cp, mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { AuthServer, basic, secretOf } from '../support/auth-server.js';
import { blocksOf } from '../support/manual.js';
import { environment, freePort, repository, run, start } from '../support/processes.js';

const PACKAGES = [
  ...['@nestjs/common@12', '@nestjs/core@12', '@nestjs/platform-express@12', 'reflect-metadata', 'rxjs'],
  ...['express@5', '@types/express@5', '@types/node@20', 'hono@4', 'jest@30', 'bun@1.5', 'deno@2.9'],
  ...['next@16', 'react@19', 'react-dom@19', '@types/react@19', 'typescript@5'],
];
const SCOPES = ['notes:read', 'notes:write'];

let auth: AuthServer;
let cwd: string;

const program = (name: string) => join(cwd, 'node_modules/.bin', name);
const recipe = (language: string, index: number) =>
  blocksOf('apis/frameworks.md', language, { 4000: auth.server.port })[index];
const settings = (more = {}) =>
  environment({
    NOTES_API_SECRET: secretOf('notes'),
    ISSUER: auth.issuer,
    NEXT_TELEMETRY_DISABLED: '1',
    DO_NOT_TRACK: '1',
    DENO_NO_UPDATE_CHECK: '1',
    ...more,
  });
const tokenFor = async (scope: string) => (await auth.clientToken('job', { scope })).body.access_token;
const revoke = (token: string) => auth.post('/revoke', { token }, { authorization: basic('job') });

beforeAll(async () => {
  auth = await AuthServer.start({
    setup: {
      apis: [{ name: 'notes', secret: secretOf('notes'), audience: 'https://notes.example', scopes: SCOPES }],
      clients: [{ client_id: 'job', type: 'service', client_secret: secretOf('job'), scope: SCOPES.join(' ') }],
    },
  });
  cwd = await mkdtemp(join(tmpdir(), 'keyturn-test-'));
  // From a copy of the build, since packing links a package into the checkout, which other tests are using.
  const copy = join(cwd, 'library');
  for (const [name, place] of [
    ['resource-server', ''],
    ['shared', 'node_modules/@keyturn/shared'],
  ]) {
    for (const part of ['package.json', 'dist'])
      await cp(join(repository, 'packages', name, part), join(copy, place, part), { recursive: true });
  }
  const packed = await run('npm', ['pack', '--ignore-scripts', '--pack-destination', cwd], { cwd: copy });
  await rm(copy, { recursive: true });
  await writeFile(
    join(cwd, 'package.json'),
    JSON.stringify({ private: true, allowScripts: { bun: true, deno: true } }),
  );
  const library = `./${packed.trim().split('\n').at(-1)}`;
  await run('npm', ['install', '--prefer-offline', '--no-audit', '--no-fund', library, ...PACKAGES], { cwd });
}, 600_000);
afterAll(() => Promise.all([auth.close(), rm(cwd, { recursive: true, force: true })]));

/** Starts a server with `/notes`, and goes through the outcomes that every adapter has. */
async function expectProtected(command: string, args: string[]) {
  const port = await freePort();
  const server = start(command, args, { cwd, env: settings({ PORT: String(port) }) });
  const call = (token?: string, path = '/notes', init = {}) =>
    fetch(`http://127.0.0.1:${port}${path}`, { headers: token ? { authorization: `Bearer ${token}` } : {}, ...init });
  const statusOf = (...details) =>
    call(...details).then(
      ({ status }) => status,
      () => server.stderr,
    );
  await expect.poll(statusOf, { timeout: 60_000, interval: 200 }).toBe(401);

  const token = await tokenFor('notes:read');
  expect(await (await call(token)).json()).toEqual({ owner: 'job' });
  expect((await call(`${token}x`)).headers.get('www-authenticate')).toContain('error="invalid_token"');
  expect(await statusOf(await tokenFor('notes:write'))).toBe(403);
  await revoke(token);
  await expect.poll(() => statusOf(token)).toBe(401);
  return { call, statusOf };
}

test('NestJS', async () => {
  await writeFile(join(cwd, 'nest.mts'), recipe('ts', 0));
  const options = '--strict --skipLibCheck --experimentalDecorators --module nodenext --target es2022 --types node';
  await run(program('tsc'), [...options.split(' '), 'nest.mts'], { cwd });
  await expectProtected(process.execPath, ['nest.mjs']);
});

test('Next.js', async () => {
  await mkdir(join(cwd, 'app/notes'), { recursive: true });
  await writeFile(join(cwd, 'app/notes/route.ts'), recipe('ts', 1));
  await writeFile(join(cwd, 'tsconfig.json'), JSON.stringify({ compilerOptions: { strict: true }, include: ['app'] }));
  await run(program('next'), ['build'], { cwd, env: settings({ NOTES_API_SECRET: 'any text' }) });
  await expectProtected(program('next'), ['start', '--hostname', '127.0.0.1']);
}, 300_000);

test('CommonJS', async () => {
  await writeFile(join(cwd, 'api.cjs'), recipe('cjs', 0));
  await expectProtected(process.execPath, ['api.cjs']);
});

test('Jest', async () => {
  await writeFile(join(cwd, 'notes.test.js'), recipe('cjs', 1));
  const env = settings({ NODE_OPTIONS: '--experimental-vm-modules' });
  const { code, stderr } = await start(program('jest'), ['notes.test.js'], { cwd, env }).ended;
  expect({ code, stderr }).toEqual({ code: 0, stderr: expect.stringContaining('1 passed') });
});

test.each([
  ['bun', 'fetch', []],
  ['bun', 'hono', []],
  ['deno', 'fetch', ['run', '--allow-net', '--allow-env', '--allow-sys']],
  ['deno', 'hono', ['run', '--allow-net', '--allow-env', '--allow-sys']],
])('%s with the %s adapter', async (runtime, adapter, flags) => {
  await copyFile(join(repository, 'test/support/other-runtime.mjs'), join(cwd, 'server.mjs'));
  const { call, statusOf } = await expectProtected(program(runtime), [...flags, 'server.mjs', adapter]);
  const token = await tokenFor('notes:read');
  expect(await (await call(undefined, '/open')).json()).toEqual({});
  expect([await statusOf('x', '/open'), await statusOf(undefined, '/OPEN')]).toEqual([401, 401]);
  expect(await statusOf(token, '/notes', { method: 'DELETE' })).toBe(403);
  const preflight = { origin: 'https://app.example', 'access-control-request-method': 'GET' };
  expect(await statusOf(undefined, '/notes', { method: 'OPTIONS', headers: preflight })).toBe(204);

  const stream = await call(token, '/events');
  await revoke(token);
  expect(await stream.text()).toBe('open\nThe token has been revoked.');
  expect(await statusOf(undefined, '/open?close')).toBe(200);
  expect(await statusOf(await tokenFor('notes:read'))).toBe(503);
});
