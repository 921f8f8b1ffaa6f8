// Bundles what the compiler has built: the auth server with the libraries that it imports, and the gate without them.

import { deepEqual } from 'node:assert/strict';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'rolldown';

const root = fileURLToPath(new URL('..', import.meta.url));
const server = join(root, 'packages/auth-server');
const gate = join(root, 'packages/gate');

/** One script for each file of web/browser, for the server to put into its pages. */
async function bundleBrowserScripts() {
  const source = join(server, 'src/web/browser');
  const builds = readdirSync(source)
    .filter((name) => name.endsWith('.ts'))
    .map((name) =>
      build({
        input: join(source, name),
        transform: { target: 'es2020' },
        output: { format: 'iife', minify: true },
        write: false,
      }),
    );
  return (await Promise.all(builds)).flatMap(({ output }) => output);
}

/** The `keyturn` command. Node takes a second and 30 MB more to load the same code from its separate files. */
async function bundleCommand() {
  const { output } = await build({
    input: join(server, 'dist/cli/main.js'),
    cwd: root,
    platform: 'node',
    // Native code, the optional parts of pg, and a library that loads migrations by their path.
    external: [/^@node-rs\//, 'pg-native', 'pg-cloudflare', 'node-pg-migrate'],
    // The `main` of jsonc-parser hides its imports from a bundler.
    resolve: { mainFields: ['module', 'main'] },
    // Koa depends on a version of depd that calls `eval`.
    checks: { eval: false },
    output: {
      // Logs name an error by its class.
      keepNames: true,
      // Node keeps each file's text in memory, at two bytes a character if any is beyond Latin-1.
      comments: false,
      minify: { compress: false, mangle: false, codegen: { removeWhitespace: false, asciiOnly: true } },
    },
    write: false,
  });
  return output;
}

/** The `keyturn-gate` command: the gate, the guard, and what they use of @keyturn/shared, which leaves out the database. */
async function bundleGate() {
  const { output } = await build({
    input: join(root, 'packages/resource-server/dist/gate/main.js'),
    cwd: root,
    platform: 'node',
    external: /^(?!@keyturn\/|@oxc-project\/|[./\0])/,
    treeshake: { moduleSideEffects: false },
    write: false,
  });
  const { dependencies } = JSON.parse(readFileSync(join(gate, 'package.json'), 'utf8'));
  const imported = output
    .flatMap(({ imports, dynamicImports }) => [...imports, ...dynamicImports])
    .filter((name) => !name.startsWith('node:') && !output.some(({ fileName }) => fileName === name))
    .map((name) => /^(@[^/]+\/)?[^/]+/.exec(name)[0]);
  deepEqual(
    new Set(Object.keys(dependencies)),
    new Set(imported),
    'packages/gate must depend on what the gate imports.',
  );
  return output;
}

function licencesOf(chunks) {
  const modules = chunks.flatMap(({ moduleIds }) => moduleIds);
  const folders = new Set(
    modules.flatMap((id) => /^.*\/node_modules\/(?:@[^/]+\/)?[^/]+/.exec(id.replace(root, './')) ?? []),
  );
  return [...folders]
    .sort()
    .map((path) => {
      const folder = join(root, path);
      const { name, version, license } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
      const files = readdirSync(folder).filter((file) => /^(licen[cs]e|notice)/i.test(file));
      const texts = files.map((file) => readFileSync(join(folder, file), 'utf8').trim());
      return `${[`== ${name} ${version} (${license})`, ...texts].join('\n\n')}\n`;
    })
    .join('\n');
}

/** A server may be starting from this build, so a file that is current is left alone. */
function save(path, text) {
  mkdirSync(dirname(path), { recursive: true });
  if (!existsSync(path) || readFileSync(path, 'utf8') !== text) writeFileSync(path, text);
}

function saveFolder(folder, chunks) {
  for (const { fileName, code } of chunks) save(join(folder, fileName), code);
  for (const name of readdirSync(folder))
    if (!chunks.some(({ fileName }) => fileName === name)) rmSync(join(folder, name));
}

const [scripts, command, gateCommand] = await Promise.all([bundleBrowserScripts(), bundleCommand(), bundleGate()]);
for (const { fileName, code } of scripts) save(join(server, 'dist/web/browser', fileName), code);
const licences = { fileName: 'LICENSES.txt', code: licencesOf([...scripts, ...command]) };
saveFolder(join(server, 'dist/bundle'), [...command, licences]);
saveFolder(join(gate, 'dist/bundle'), gateCommand);
