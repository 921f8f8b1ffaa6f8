// Writes everything that a release consists of into a folder: the npm packages, the Helm chart and their checksums. It
// publishes nothing.

import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

/** A package comes after those that it depends on. */
const PACKAGES = ['packages/shared', 'packages/resource-server', 'packages/gate', '.'];

const root = fileURLToPath(new URL('..', import.meta.url));
// npm runs a script in the package's folder, and names the caller's in INIT_CWD.
const folder = process.argv[2] ? resolve(process.env.INIT_CWD ?? '', process.argv[2]) : join(root, 'release');
const { version } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));

function run(command, ...args) {
  // The build is up to date, so the packages' own scripts need not check it again.
  const env = { ...process.env, KEYTURN_BOOTSTRAPPING: 'true' };
  const { status, stdout, stderr, error } = spawnSync(command, args, { cwd: root, env, encoding: 'utf8' });
  if (status === 0) return stdout;
  console.error(error ? `Cannot run ${command}: ${error.message}. Install it, and try again.` : stdout + stderr);
  process.exit(1);
}

function pack(path) {
  const workspace = path === '.' ? [] : ['--workspace', path];
  const name = run('npm', 'pack', '--pack-destination', folder, ...workspace)
    .trim()
    .split('\n')
    .at(-1);
  run('npx', '--no', 'publint', 'run', join(folder, name), '--strict');
  return name;
}

/** In a folder of its own, since Helm gives it the name that npm gives the server's package. */
function packChart() {
  run('helm', 'package', 'deploy/helm/keyturn', '--destination', join(folder, 'helm'));
  return `helm/keyturn-${version}.tgz`;
}

mkdirSync(folder, { recursive: true });
const names = [packChart(), ...PACKAGES.map(pack)];
const checksum = (name) =>
  createHash('sha256')
    .update(readFileSync(join(folder, name)))
    .digest('hex');
writeFileSync(join(folder, 'SHA256SUMS'), names.map((name) => `${checksum(name)}  ${name}\n`).join(''));
for (const name of [...names, 'SHA256SUMS']) console.log(join(folder, name));
