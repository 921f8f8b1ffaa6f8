import { existsSync } from 'node:fs';
import { cp, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { programPath } from '../../bench/src/programs.js';
import { environment, repository, run } from './processes.js';
import { builtOnce } from './runner/built-once.js';

/** Makes `folder` a fresh clone of the work tree as it is now, uncommitted changes included. */
export async function freshClone(folder: string) {
  const listed = await run('git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard'], {
    cwd: repository,
  });
  for (const file of listed.split('\0')) {
    if (file && existsSync(join(repository, file))) await cp(join(repository, file), join(folder, file));
  }
  const git = (...args: string[]) => run('git', args, { cwd: folder });
  await git('init', '--quiet');
  await git('add', '--all');
  const author = ['-c', 'user.name=test', '-c', 'user.email=test@example.com', '-c', 'commit.gpgsign=false'];
  await git(...author, 'commit', '--quiet', '--message=Snapshot');
  return folder;
}

/** A fresh clone in which `npm run release` has run. */
export function releaseClone() {
  return builtOnce('release', async (folder) => {
    const PATH = `${dirname(programPath('helm'))}:${environment().PATH}`;
    await run('npm', ['run', 'release'], { cwd: await freshClone(folder), env: environment({ PATH }) });
    // Nothing that is installed may lean on the checkout.
    await rm(join(folder, 'node_modules'), { recursive: true });
  });
}

export const isRoot = process.getuid?.() === 0;

/** Spawn options for an ordinary user: `nobody` under root, and else whoever runs the tests. */
export const ordinaryUser = isRoot ? { uid: 65534, gid: 65534 } : {};

export async function giveToOrdinaryUser(folder: string) {
  if (isRoot) await run('chown', ['-R', '65534:65534', folder]);
}
