import { symlinkSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { rootCertificates } from 'node:tls';
import { expect, test } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { buildProgram } from '../../packages/auth-server/src/cli/program.js';
import { blocksOf, PAGES, pastedSetup } from '../support/manual.js';
import { repository, start, temporaryFolder } from '../support/processes.js';

const blocks = (language: string) =>
  PAGES.flatMap((page) => blocksOf(page, language).map((code, index) => ({ page, number: index + 1, code })));

const LIBRARY = "import('@keyturn/resource-server')";
const GUARD_PARTS = {
  createGuard: `typeof ${LIBRARY}.createGuard`,
  issuer: 'string',
  audience: 'string',
  credentials: '{ name: string; secret: string }',
};
const GUARD = { guard: `${LIBRARY}.Guard` };
const KOA_GUARD = { koaGuard: "typeof import('@keyturn/resource-server/koa').koaGuard" };
const AUTH = { auth: `ReturnType<${KOA_GUARD.koaGuard}>` };
const CLIENT = { openid: "typeof import('openid-client')", config: "import('openid-client').Configuration" };

/** The types of what a page's fragments take from the reader's own code, or from the guide before it. */
const GIVEN = {
  'apis/api-keys.md': GUARD_PARTS,
  'apis/cookie-sign-in.md': { ...GUARD_PARTS, ...GUARD, ...KOA_GUARD, app: "import('koa')" },
  'apps/dpop.md': { ...GUARD_PARTS, ...CLIENT },
  'apis/encrypted-tokens.md': GUARD_PARTS,
  'reference/library.md': {
    ...GUARD_PARTS,
    ...GUARD,
    ...AUTH,
    fetchGuard: "typeof import('@keyturn/resource-server/fetch').fetchGuard",
    router: "import('@koa/router').Router",
    pay: "import('koa').Middleware",
    pool: "import('pg').Pool",
  },
  'operations/monitoring.md': {
    ...GUARD_PARTS,
    Counter: "typeof import('prom-client').Counter",
    options: `${LIBRARY}.GuardOptions`,
  },
  'apis/protect-an-api.md': GUARD,
  'apps/sign-in.md': { ...CLIENT, pkceCodeVerifier: 'string' },
  'apps/token-exchange.md': AUTH,
};

/** What the reference says of the principal's type, and the code that compiled before it had one. */
const PRINCIPAL_TYPES = `
  import type { Guard, Policy, Principal } from '@keyturn/resource-server';
  import { expressGuard } from '@keyturn/resource-server/express';
  import { fetchGuard } from '@keyturn/resource-server/fetch';
  import { honoGuard } from '@keyturn/resource-server/hono';
  import { koaGuard } from '@keyturn/resource-server/koa';
  import Router from '@koa/router';
  import { Hono } from 'hono';
  import Koa, { type Middleware } from 'koa';
  declare const guard: Guard;
  declare const policy: Policy;
  declare const older: Middleware;
  const text = (subject: string) => new Response(subject);

  fetchGuard(guard).require()((request) => text(request.principal.subject));
  // @ts-expect-error Anonymous callers pass.
  fetchGuard(guard).require({ except: ['/'] })((request) => text(request.principal.subject));
  // @ts-expect-error Anonymous callers pass.
  fetchGuard(guard).authenticate()((request) => text(request.principal.subject));
  new Hono().get('/', honoGuard(guard).require(), (c) => text(c.get('principal').subject));
  new Koa().use(koaGuard(guard).require()).use((ctx) => text(ctx.state.principal.subject));
  new Router().get('/', koaGuard(guard).require(), (ctx) => text(ctx.state.principal.subject));
  expressGuard(guard).require((principal) => principal.subject.length > 0);

  expressGuard(guard).require((principal: Principal) => principal.kind !== 'anonymous');
  fetchGuard(guard).require(policy)((request: Request & { principal: Principal }) => text(request.principal.subject ?? ''));
  fetchGuard(guard).require()((request) => text(String(request.principal.kind === 'anonymous')));
  export const stored: Middleware[] = [koaGuard(guard).require(), koaGuard(guard).require(policy)];
  new Router().get('/', koaGuard(guard).require(), older).use('', koaGuard(guard).require(), older);
  new Router().get('/:id', koaGuard(guard).require(), (ctx) => [ctx.params.id, ctx.state.other, ctx.state.principal.subject]);
  new Koa().use(koaGuard(guard).require()).use(older).use((ctx) => ctx.state.other);
`;

test('every TypeScript block compiles against the built packages', async () => {
  const folder = temporaryFolder();
  symlinkSync(join(repository, 'node_modules'), join(folder, 'node_modules'));
  // The system tests compile that page's, with the frameworks that they install.
  for (const { page, number, code } of blocks('ts').filter(({ page }) => page !== 'apis/frameworks.md')) {
    const given = Object.entries(GIVEN[page] ?? {})
      .filter(([name]) => !new RegExp(`^(const|import (\\* as|\\{.*)) ${name}\\b`, 'm').test(code))
      .map(([name, type]) => `declare const ${name}: ${type};`);
    // After the block, so that an error has the block's own line number.
    writeFileSync(join(folder, `${basename(page)}-${number}.mts`), [code, ...given].join('\n'));
  }
  writeFileSync(join(folder, 'principal-types.mts'), PRINCIPAL_TYPES);
  const compilerOptions = {
    noEmit: true,
    composite: false,
    rootDir: '.',
    tsBuildInfoFile: null,
    noUnusedLocals: false,
  };
  const project = { extends: join(repository, 'tsconfig.base.json'), compilerOptions, include: ['*.mts'] };
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify(project));

  const compiler = join(repository, 'node_modules/typescript/bin/tsc');
  const { code, stdout, stderr } = await start(process.execPath, [compiler], { cwd: folder }).ended;
  expect(stdout + stderr).toBe('');
  expect(code).toBe(0);
}, 180_000);

test('the only JavaScript blocks are those that the tests of the test guard run', () => {
  const unchecked = ['js', 'javascript', 'typescript'].flatMap(blocks).map(({ page }) => page);
  expect([...new Set(unchecked)]).toEqual(['apis/testing.md']);
});

test('every YAML block is a good setup file, unless it is for the gate or for another program', () => {
  const setups = blocks('yaml').filter(
    ({ code }) =>
      !['rules', 'http', 'entryPoints', 'apiVersion', 'http_filters', 'volumes', 'data', 'server', 'gate'].some((key) =>
        parseAllDocuments(code).some((each) => key in each.toJS()),
      ),
  );
  expect(setups).not.toEqual([]);
  for (const { page, number, code } of setups) {
    const env = Object.fromEntries([...code.matchAll(/env: (\w+)/g)].map(([, name]) => [name, 'a-long-enough-secret']));
    const read = () => pastedSetup(code, env, { 'ldap-ca.pem': rootCertificates[0] });
    expect.soft(read, `${page}, block ${number}`).not.toThrow();
  }
});

test('every keyturn command in a shell block exists, and has the flags that it is given', async () => {
  const program = await buildProgram();
  const uses = blocks('sh').flatMap(({ page, code }) =>
    [...code.replaceAll('\\\n', '').matchAll(/(?:^|npx |\$\(|&& |=\S+ )keyturn ([a-z][^|&#\n]*)/gm)].map(
      ([, line]) => ({
        page,
        line,
      }),
    ),
  );
  expect(uses).not.toEqual([]);
  const wrong = uses.filter(({ line }) => {
    const words = line.trim().split(/\s+/);
    let command = program;
    while (command?.commands.length > 0) {
      const word = words.shift();
      command = command.commands.find((each) => each.name() === word);
    }
    const known = [...program.options, ...(command?.options ?? [])].flatMap(({ short, long }) => [short, long]);
    return command === undefined || words.some((word) => word.startsWith('--') && !known.includes(word));
  });
  expect(wrong).toEqual([]);
});
