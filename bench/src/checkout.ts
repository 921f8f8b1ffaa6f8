import { execFile } from 'node:child_process';
import { mkdirSync, readdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

export const REPOSITORY = fileURLToPath(new URL('../..', import.meta.url));

const PACKAGES = ['shared', 'resource-server', 'auth-server'];

/** Builds a commit's code in `folder`, with its own workspaces and today's other dependencies. */
export async function buildCommit(commit: string, folder: string): Promise<void> {
  const run = promisify(execFile);
  const archive = join(folder, 'commit.tar');
  const paths = ['bin', 'migrations', 'packages', 'package.json', 'tsconfig.base.json'];
  await run('git', ['archive', '--output', archive, '--end-of-options', commit, ...paths], { cwd: REPOSITORY });
  await run('tar', ['-xf', archive], { cwd: folder });

  mkdirSync(join(folder, 'node_modules/@keyturn'), { recursive: true });
  for (const name of PACKAGES) symlinkSync(join(folder, 'packages', name), join(folder, 'node_modules/@keyturn', name));
  for (const name of readdirSync(join(REPOSITORY, 'node_modules'))) {
    if (name !== '@keyturn') symlinkSync(join(REPOSITORY, 'node_modules', name), join(folder, 'node_modules', name));
  }
  // Its types were checked when it was committed.
  const build = ['--build', '--noCheck', ...PACKAGES.map((name) => `packages/${name}`)];
  await run(process.execPath, [join(REPOSITORY, 'node_modules/typescript/bin/tsc'), ...build], { cwd: folder });
}
