import { writeFileSync } from 'node:fs';
import { join, posix } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { temporaryFolder } from '../../../../test/support/processes.js';
import { parsePath, parseUnclearPath } from '../../src/gate/paths.js';
import { rulesDocument, rulesFor, rulesForUnclear } from '../../src/gate/rules.js';
import { readRulesFile } from '../../src/gate/rules-file.js';

function read(content: string | Buffer) {
  const file = join(temporaryFolder(), 'rules.yaml');
  writeFileSync(file, content);
  return readRulesFile(file);
}

describe('the rules file', () => {
  const YAML = 'rules:\n  - path: /café/:id\n    methods: [get, put]\n    scopes: a:read b\n    roles: Head of Sales\n';
  const RULE = { path: '/café/:id', methods: ['GET', 'PUT'], scopes: ['a:read', 'b'], roles: ['Head of Sales'] };

  test.each([
    ['YAML', YAML],
    ['JSON with tabs', JSON.stringify({ rules: [RULE] }, null, '\t')],
    ['UTF-16 with CRLF', Buffer.from(`\ufeff${YAML.replaceAll('\n', '\r\n')}`, 'utf16le')],
  ])('is read from %s', (_, content) => {
    expect(read(content)).toMatchObject([RULE]);
  });

  test('may have its own words in any letter case', () => {
    const content =
      'headers: { A: Username, B: Claims.tenantId }\nrules: [{ path: /, allow: Anyone, credential: COOKIE }]';
    expect(read(content)).toMatchObject([
      { allow: 'anyone', credential: 'cookie', headers: [{ source: 'username' }, { source: 'claims.tenantId' }] },
    ]);
  });

  test.each([
    ['  - path: /b\n    role: [Editor]', 4, '"role" is unknown'],
    ['  - path: /b', 3, 'needs scopes or roles'],
    ['  - path: /b\n    allow: anyone\n    roles: [A]', 3, 'not both'],
    ['  - path: /b\n    scopes: [a]\n    roles:', 5, 'roles must be a list'],
    ['  - path: /b\n    roles: A, B', 4, 'roles must be a list'],
    ['  - path: /b\n    roles:\u00a0[A]', 4, 'no-break space'],
    ['  - path: /b\n    roles: [“Staff”]', 4, 'curly quotes'],
    ['```', 3, 'Markdown fence'],
    ['  - path: /b\n    roles: []', 4, 'must not be empty'],
    ['  - path: /b\n    allow: anyone\n    methods:\n      - GET\n      - FETCH', 7, 'HTTP method'],
    ['  - allow: anyone\n    path: /b/{id}', 4, 'plain path'],
    ['  - allow: anyone\n    path: /b*', 4, 'plain path'],
    ['  - allow: anyone\n    path: /b?x=1', 4, 'plain path'],
    ['  - allow: anyone\n    path: /b\n    methods: *all', 5, 'needs quotes'],
    ['  - path: /b\n    roles: [A]\n    roles: [B]', 5, 'not valid YAML'],
    ['  - { path: /a/secret, roles: [A] }', 3, 'never reached'],
    ['  - { path: /b, groups: [A], allow: anyone }', 3, 'not both'],
    ['  - { path: /b, allow: unchecked, credential: cookie }', 3, 'no effect'],
    ['  - { path: /b, allow: anyone, credential: token }', 3, 'credential must be cookie'],
    ['  - { path: /b, allow: anyone, upstream: "127.0.0.1:8080" }', 3, 'upstream must be an http or https URL'],
    ['  - { path: /b, allow: anyone, headers: { A: name } }', 3, '"headers" is unknown'],
    ['headers: [Remote-User]', 3, 'headers must give each header its source'],
    ['headers:\n  A: name\n  Remote-User: user', 5, 'Remote-User must be one of subject, username'],
    ['headers: { Remote User: name }', 3, 'is no header name'],
    ['headers: { Remote-User: name, REMOTE_USER: email }', 3, 'the same header as Remote-User'],
    ...['Host', 'Content-Length', 'transfer_encoding', 'Authorization', 'X-Principal-Roles', 'X-Forwarded-For'].map(
      (name) => [`headers: { ${name}: name }`, 3, `${name} already has a meaning`],
    ),
  ])('with %j is refused at line %i', (rule, line, message) => {
    const content = `rules:\n  - { path: /a/*, allow: anyone }\n${rule}\n`;
    expect(() => read(content)).toThrow(new RegExp(`rules.yaml, line ${line}: .*${message}`));
  });

  test.each(['', '- path: /a', '['.repeat(20_000)])('that holds no rules (%#) is refused', (content) => {
    expect(() => read(content)).toThrow(/line 1: /);
  });
});

describe('a path', () => {
  const PATHS = ['/admin/*', '/docs/:id/edit', '/keys', '/café', '/docs/*', '/docs', '/*'];
  const { rules } = rulesDocument.parse({ rules: PATHS.map((path) => ({ path, allow: 'anyone' })) });
  function demanded(text: string) {
    const path = parsePath(text);
    return path && rulesFor(rules, 'GET', path).map((rule) => rule.path);
  }

  test.each([
    ['/', ['/*']],
    ['/docs', ['/docs']],
    ['/docs/a%20b%2Bc/100%25', ['/docs/*']],
    ['/docs/7/edit', ['/docs/:id/edit']],
    ['/docs/7/edit/', ['/docs/:id/edit', '/docs/*']],
    ['/admin', ['/admin/*', '/*']],
    ['/ADM%C4%B1N/x', ['/admin/*', '/*']],
    ['/administrator', ['/*']],
    ['/keys.json', ['/keys', '/*']],
    ['/caf%c3%a9', ['/café']],
    ['/cafe%CC%81', ['/café', '/*']],
  ])('%s must meet %j', (path, expected) => {
    expect(demanded(path)).toEqual(expected);
  });

  test.each(
    `/docs/../keys /docs/%2e%2E/keys /docs/..;/keys /./keys //keys /keys// /docs%2f..%2fkeys /docs/%252e%252e/keys
    /docs\\..\\keys /docs/%5c /keys;x /keys%3bx /keys%00 /keys%0a /keys#x /keys%3f /%c0%ae%c0%ae/keys /%u006beys /%zz
    /docs/%ef%bc%8e%ef%bc%8e/keys /docs/..%20/keys /é keys http://api.example/keys *`.split(/\s+/),
  )('%s has no single reading', (path) => {
    expect(demanded(path)).toBeUndefined();
  });

  test('meets the rule of whatever an upstream takes it for', () => {
    const habits = [
      (path) => path.replace(/(%[0-9a-f]{2})+/gi, (bytes) => Buffer.from(bytes.replaceAll('%', ''), 'hex').toString()),
      (path) => path.replaceAll('\\', '/'),
      (path) => path.replace(/;[^/]*/g, ''),
      (path) => path.replace(/[?#\0].*/s, ''),
      (path) => path.toUpperCase().toLowerCase(),
      (path) => path.normalize('NFKC'),
      (path) => path.replace(/[. ]+(?=\/|$)/g, ''),
      (path) => path.replace(/(?<=[^/])\.json$/, ''),
      (path) => path.replace(/(?<=.)\/$/, ''),
      (path) => posix.normalize(path),
    ];
    const routes = [/^\/admin\/./s, /^\/docs\/[^/]+\/edit$/, /^\/keys$/, /^\/café$/];
    const word = fc.constantFrom(
      ...'admin Admin %61dmin adm%C4%B1n docs DOCS 7 edit EDIT %EF%BD%85dit keys %E2%84%AAeys %256beys'.split(' '),
      ...'caf%C3%A9 CAFE%CC%81 . .. %2e%2e %252e%252e'.split(' '),
    );
    const often = (usual: string, rare: string) =>
      fc.oneof({ weight: 5, arbitrary: fc.constant(usual) }, fc.constantFrom(...rare.split(' ')));
    const segment = fc.tuple(often('/', '// /%2f /\\ /%5c /;/'), word, often('', '. / %20 .json ;x %3f %00 %2f %252f'));
    const paths = fc.array(segment, { minLength: 1, maxLength: 3 }).map((segments) => segments.flat().join(''));

    let disguised = 0;
    fc.assert(
      fc.property(paths, fc.array(fc.constantFrom(...habits), { minLength: 3, maxLength: 12 }), (path, upstream) => {
        const seen = upstream.reduce((text, habit) => habit(text), path);
        const guarding = PATHS[routes.findIndex((route) => route.test(seen))];
        const unclear = parseUnclearPath(path);
        const met = demanded(path) ?? (unclear && rulesForUnclear(rules, 'GET', unclear).map((rule) => rule.path));
        if (!guarding || !met) return;
        if (met.length > 1) disguised++;
        expect(met).toContain(guarding);
      }),
      { seed: 5, numRuns: 10_000 },
    );
    expect(disguised).toBeGreaterThan(100);
  });
});
