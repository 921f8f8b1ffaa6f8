import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command } from 'commander';
import { expect, test, vi } from 'vitest';
import { z } from 'zod';
import { buildProgram } from '../../packages/auth-server/src/cli/program.js';
import { parseSetup } from '../../packages/auth-server/src/operations/setup/definition.js';
import { parseInput } from '../../packages/auth-server/src/platform/input/fields.js';
import { PATHS } from '../../packages/auth-server/src/platform/paths.js';
import { readConfig } from '../../packages/auth-server/src/platform/settings/config.js';
import { readContactsConfig } from '../../packages/resource-server/src/contacts/config.js';
import { readGateConfig } from '../../packages/resource-server/src/gate/config.js';
import { readServiceConfig } from '../../packages/resource-server/src/service/settings.js';
import { AuthServer } from '../support/auth-server.js';
import { PAGES, proseOf } from '../support/manual.js';
import { repository } from '../support/processes.js';
import { lastRoutes } from '../support/routes.js';

// They work as usual, and show which routes and which schema the server really uses.
vi.mock('../../packages/auth-server/src/web/http/server.js', { spy: true });
vi.mock('../../packages/auth-server/src/platform/input/fields.js', { spy: true });

const KINDS = ['apis', 'clients', 'users', 'api-keys'];

const captures = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map((match) => match[1]);
const codeIn = (text: string) => captures(text, /`([^`]+)`/g);
const forEachKind = (text: string) =>
  text.includes('KIND') ? KINDS.map((kind) => text.replace('KIND', kind)) : [text];
const missing = (names: Iterable<string>, from: string[]) => [...new Set(names)].filter((name) => !from.includes(name));

/** The rows of the tables in `text`, each with the names that its first cell has in code. */
function rowsIn(text: string) {
  return [...text.matchAll(/^\| (.*?) \|.*$/gm)].map(([line, first]) => ({ line, first, names: codeIn(first) }));
}

function sourcesIn(folder: string) {
  return readdirSync(join(repository, folder), { recursive: true })
    .filter((path) => /\.tsx?$/.test(path))
    .map((path) => ({ path, text: readFileSync(join(repository, folder, path), 'utf8') }));
}

const authServer = sourcesIn('packages/auth-server/src');
const resourceServer = sourcesIn('packages/resource-server/src');

function expectSame(inCode: string[], inManual: string[]) {
  expect(inCode).not.toEqual([]);
  expect.soft(missing(inCode, inManual), 'in the code, and not in the reference').toEqual([]);
  expect.soft(missing(inManual, inCode), 'in the reference, and not in the code').toEqual([]);
}

/** Running the readers finds the names that are put together, and the source has those that are read only at times. */
function settingsInCode() {
  const names: string[] = [];
  const env = new Proxy(
    { CONTACTS_DATABASE_URL: 'postgres://db.example/contacts', GATE_AUDIENCE: 'https://api.example' },
    {
      get(values, name: string) {
        names.push(name);
        return values[name];
      },
    },
  );
  readConfig(env);
  readContactsConfig(env);
  readGateConfig(env);
  readServiceConfig(env, 'GATE', { port: 0 });

  for (const { text } of [
    ...authServer,
    ...resourceServer,
    ...sourcesIn('packages/shared/src'),
    ...sourcesIn('demo/src'),
  ]) {
    for (const [, reader, name] of text.matchAll(/(\w+)Setting\(\s*[\w.]+,\s*'(\w+)'/g)) {
      names.push(
        name,
        ...(['secret', 'masterKey', 'databaseUrl', 'cookieSecrets'].includes(reader) ? [`${name}_FILE`] : []),
      );
    }
    names.push(...captures(text, /\benv\.((?:KEYTURN|CONTACTS|GATE)_\w+)/g));
  }
  return names;
}

test('the settings are those of their reference, and † marks those that have a _FILE form', () => {
  const listed = rowsIn(proseOf('reference/settings.md')).flatMap(({ first, names }) =>
    first.includes('†') ? names.flatMap((name) => [name, `${name}_FILE`]) : names,
  );
  expectSame(settingsInCode(), listed);
});

test('the Helm chart knows the settings of the auth server and the gate', () => {
  const inChart = readFileSync(join(repository, 'deploy/helm/keyturn/settings.txt'), 'utf8').trim().split('\n');
  expectSame(
    settingsInCode().filter((name) => /^(KEYTURN|GATE)_/.test(name)),
    inChart,
  );
});

test('no page speaks of a setting that does not exist', () => {
  const mentioned = PAGES.flatMap((page) => captures(proseOf(page), /`((?:KEYTURN|CONTACTS|GATE)_\w+)/g));
  const warningCodes = resourceServer.flatMap(({ text }) => captures(text, /code: '(KEYTURN_\w+)'/g));
  expect(missing(mentioned, [...settingsInCode(), ...warningCodes])).toEqual([]);
});

test('the commands and their flags are those of their reference', async () => {
  const parse = vi.spyOn(Command.prototype, 'parseAsync').mockResolvedValue(undefined);
  await import('../../packages/resource-server/src/cli.js');
  await import('../../packages/resource-server/src/gate/main.js');
  const programs = [await buildProgram(), ...parse.mock.contexts];
  parse.mockRestore();

  const flagsOf = (command) => command.options.flatMap(({ short, long }) => [short, long]).filter(Boolean);
  // One table gives the fields of `create`, `update` and `invite`.
  const entry = (command: string, flag: string) =>
    `${flag === '--ttl' ? command : command.replace(/ (create|update|invite)$/, ' FIELDS')} ${flag}`;
  const entriesOf = (command, path: string) => [
    ...(command.commands.length === 0 ? [path] : []),
    ...flagsOf(command).map((flag) => entry(path, flag)),
    ...command.commands.flatMap((each) => entriesOf(each, `${path} ${each.name()}`)),
  ];
  const { bin } = JSON.parse(readFileSync(join(repository, 'package.json'), 'utf8'));

  const page = proseOf('reference/cli.md');
  const flagsIn = (text: string) => text.match(/--[a-z-]+/g) ?? [];
  const listed = rowsIn(page).flatMap(({ line, names }) =>
    names.flatMap(forEachKind).flatMap((usage) => {
      if (KINDS.includes(usage)) return flagsIn(line).map((flag) => `keyturn ${usage} FIELDS ${flag}`);
      const [command] = /^[a-z-]+( [a-z][a-z-]*)*/.exec(usage);
      return [command, ...flagsIn(usage).map((flag) => entry(command, flag))];
    }),
  );
  const inCode = programs.flatMap((program) => entriesOf(program, program.name()));
  const programsNamed = listed.map((usage) => usage.split(' ')[0]);
  expectSame([...inCode, ...Object.keys(bin)], [...listed, ...programsNamed]);
});

test('the endpoints and pages are those of their reference', async () => {
  await AuthServer.forTest({
    setup: { users: [] },
    env: { KEYTURN_REGISTRATION: 'open', KEYTURN_REGISTRATION_SCOPE: 'openid' },
  });
  const { endpoints, adminEndpoints, pages } = lastRoutes();
  const named = (path: string) => path.replace(/:\w+/g, 'NAME');
  const routes = [...endpoints, ...adminEndpoints].flatMap(({ methods, paths }) =>
    methods.flatMap((method) => paths.map((path) => `${method} ${named(path)}`)),
  );

  const listed = rowsIn(proseOf('reference/endpoints.md'))
    .flatMap(({ names }) => names.flatMap(forEachKind))
    .filter((name) => /^([A-Z]+ )?\//.test(name));
  // A page may be listed with its method, without it, or by a `/*` above it.
  const pageEntries = [...pages, { method: 'GET', path: PATHS.logo }].map(({ method, path }) => {
    const forms = [`${method} ${named(path)}`, named(path), path.replace(/^(\/[^/]+)\/.*/, '$1/*')];
    return forms.find((form) => listed.includes(form)) ?? forms[0];
  });
  expectSame([...routes, ...pageEntries], listed);
});

/** The names of all fields in a JSON schema, and the words that they may be set to. */
function wordsOf(schema) {
  if (typeof schema !== 'object' || schema === null) return [];
  const { properties = {}, enum: choices = [], ...rest } = schema;
  // The members of a key are those of RFC 7517.
  const inner = Object.entries(properties).filter(([name]) => !['jwks', 'encryption_key'].includes(name));
  return [
    ...Object.keys(properties),
    ...choices,
    ...[...inner.map(([, each]) => each), ...Object.values(rest)].flatMap(wordsOf),
  ];
}

test("every field of the setup file, and every choice of value, is in the reference's tables for its section", () => {
  parseSetup({});
  const [schema] = vi.mocked(parseInput).mock.lastCall;
  // A section is counted first, and then piped into the schema of its entries.
  const lists = Object.entries(schema.shape).map(([name, section]) => [name, section.unwrap().out ?? section.unwrap()]);
  const { properties } = z.toJSONSchema(z.object(Object.fromEntries(lists)), { io: 'input', unrepresentable: 'any' });
  const sections = proseOf('reference/setup-file.md').split(/^## /m);
  expectSame(
    Object.keys(properties),
    rowsIn(sections[0]).flatMap(({ names }) => names),
  );
  for (const [name, fields] of Object.entries(properties)) {
    const section = sections.find((text) => text.toLowerCase().startsWith(`${name}\n`));
    const keysIn = (text: string) =>
      codeIn(text).flatMap((code) => (/^\w+: /.test(code) ? captures(code, /(\w+): /g) : [code]));
    const rows = rowsIn(section);
    const rowNames = rows.flatMap(({ first }) => keysIn(first));
    const own = (fields.items.oneOf ?? [fields.items]).flatMap((entry) => Object.keys(entry.properties));
    expect.soft(missing(own, rowNames), `fields of ${name} without a row`).toEqual([]);
    expect.soft(missing(wordsOf(fields), keysIn(section)), `not mentioned under ${name}`).toEqual([]);
    expect.soft(missing(rowNames, wordsOf(fields)), `rows under ${name} that are no field`).toEqual([]);
  }
});

test('the audit events are those of their reference', () => {
  const declared = readFileSync(join(repository, 'packages/auth-server/src/platform/audit/events.ts'), 'utf8');
  const membersOf = (type: string) => captures(new RegExp(`type ${type} =[^;]+`).exec(declared)[0], /'(\w+)'/g);
  const named = captures(declared, /'([a-z_]+\.[a-z_]+)'/g);
  const unused = named.filter(
    (name) => !authServer.some(({ text }) => text !== declared && text.includes(`'${name}'`)),
  );
  expect(unused).toEqual([]);

  const events = [
    ...named,
    ...membersOf('EntryKindName').flatMap((kind) => ['created', 'updated', 'deleted'].map((verb) => `${kind}.${verb}`)),
    ...membersOf('RevokedKind').map((kind) => `${kind}.revoked`),
  ];
  const listed = rowsIn(proseOf('operations/audit.md')).flatMap(({ names }) =>
    names.filter((name) => name.includes('.')),
  );
  expectSame(events, listed);
});

test("the library's entry points, exports, options and members are in its reference", async () => {
  const wordsOn = (page: string) => codeIn(proseOf(page)).flatMap((code) => code.match(/\w+/g) ?? []);
  const pageFor = (path: string) => (path.includes('testing') ? 'apis/testing.md' : 'reference/library.md');

  const { exports } = JSON.parse(readFileSync(join(repository, 'packages/resource-server/package.json'), 'utf8'));
  for (const entry of Object.keys(exports)) {
    const exported = Object.keys(await import(join('@keyturn/resource-server', entry)));
    expect.soft(missing([...(entry.match(/\w+/) ?? []), ...exported], wordsOn(pageFor(entry))), entry).toEqual([]);
  }

  const types = resourceServer
    .filter(({ path }) => !/^(contacts|gate|service)\//.test(path))
    .flatMap(({ path, text }) =>
      [
        ...text.matchAll(
          /^export (?:type|interface|class) (\w+(?:Options|Guard|User)|Guard|Policy|Principal|Identity)\b[^\n]*?\{([^\n]+(?=\};$)|\n.*?^(?=\}))/gms,
        ),
      ].map(([, name, body]) => ({
        path,
        name,
        members: captures(body, /(?:^ {1,2}|; )(?:readonly )?(?!constructor)(\w+)\??[:(]/gm),
      })),
    );
  expect(types.map(({ name }) => name)).toEqual(
    expect.arrayContaining(['GuardOptions', 'Policy', 'Guard', 'Principal']),
  );
  const rowNames = rowsIn(proseOf('reference/library.md')).flatMap(({ names }) => names);
  for (const { path, name, members } of types) {
    const listed = ['GuardOptions', 'Policy'].includes(name) ? rowNames : wordsOn(pageFor(path));
    expect.soft(missing(members, listed), name).toEqual([]);
  }
});

test('the schema versions are those of the last migrations', () => {
  const last = (folder: string) =>
    readdirSync(join(repository, 'migrations', folder))
      .sort()
      .at(-1)
      .slice(0, 4);
  expect(captures(proseOf('operations/upgrade.md'), /database schema \| `(\d+)`/g)).toEqual(
    ['auth', 'contacts'].map(last),
  );
});
