import { afterAll, expect, test } from 'vitest';
import { AuthServer } from '../../../../test/support/auth-server.js';

const auth = await AuthServer.start();
afterAll(() => auth.close());

test.each([
  [['apis', 'create', 'a', '--audience', 'a', '--token-ttl', '90'], '--token-ttl 90 means 90 seconds'],
  [['clients', 'rotate-secret', 'reports', '--overlap', '7'], '--overlap 7 means 7 seconds'],
  [['apis', 'create', 'b', '--audience', 'b', '--scopes', 'b:read,b:write'], '"b:read,b:write" is one entry'],
  [
    ['clients', 'create', 'c', '--type', 'web', '--redirect-uris', 'https://c.example/a,https://c.example/b'],
    'is one entry of --redirect-uris',
  ],
])('%j works as it always has, with a warning', async (args, warning) => {
  expect(await auth.cli(args)).toMatchObject({ code: 0, stderr: expect.stringContaining(warning) });
});

test('a unit, or 0, needs no warning', async () => {
  for (const [client, overlap] of [
    ['d', '7d'],
    ['e', '0'],
  ]) {
    await auth.cli(['clients', 'create', client, '--type', 'service']);
    expect(await auth.cli(['clients', 'rotate-secret', client, '--overlap', overlap])).toMatchObject({
      code: 0,
      stderr: '',
    });
  }
});

test('a role with a comma goes in double quotes, as in the console', async () => {
  await auth.cli(['users', 'create', 'ann', '--roles', 'Staff,"Sales, North"']);
  const { stdout } = await auth.cli(['users', 'show', 'ann', '--json']);
  expect(JSON.parse(stdout).roles).toEqual(['Staff', 'Sales, North']);
});

test('no flag of an update is said to be required', async () => {
  expect((await auth.cli(['api-keys', 'create', '--help'])).stdout).toContain('required');
  expect((await auth.cli(['api-keys', 'update', '--help'])).stdout).not.toContain('required');
});

test('the audit log is not searched from a day that does not exist', async () => {
  expect((await auth.cli(['audit', '--since', '2024-02-29'])).code).toBe(0);
  expect((await auth.cli(['audit', '--since', '2025-02-29'])).code).toBe(1);
});
