// A container may run under a user id that /etc/passwd does not list. PostgreSQL serves under such an id. But initdb, and
// the single-user server that it runs, stop if they cannot look up its name, although Keyturn gives them the name to use.

import { mkdir, mkdtemp, readFile, rm, symlink, writeFile } from 'node:fs/promises';
import { tmpdir, userInfo } from 'node:os';
import { join } from 'node:path';
import { isExecutable } from './binaries.js';

/** Two functions of the C library with the same result type. The second ignores the id, and yields the first account. */
const [BY_ID, FIRST] = ['\0getpwuid\0', '\0getpwent\0'];

export function lacksAccount(): boolean {
  try {
    userInfo();
    return false;
  } catch {
    return process.platform === 'linux';
  }
}

/**
 * Makes copies of the two programs that import `getpwent` in place of `getpwuid`. They only create the cluster. The usual
 * remedy, preloading nss_wrapper, needs a library that most images lack. Returns their folder, which is `target` unless
 * programs cannot run from there. The temporary folder is only the second choice, since a container's may be read-only.
 */
export async function copyForAnyUser(binaries: string, target: string): Promise<string> {
  await copyInto(target, binaries);
  if (await isExecutable(join(target, 'bin/initdb'))) return target;
  await rm(target, { recursive: true });
  return copyInto(await mkdtemp(join(tmpdir(), 'keyturn-initdb-')), binaries);
}

async function copyInto(target: string, binaries: string): Promise<string> {
  await mkdir(join(target, 'bin'), { recursive: true });
  for (const name of ['lib', 'share']) await symlink(join(binaries, name), join(target, name));
  for (const name of ['bin/initdb', 'bin/postgres']) {
    const program = await readFile(join(binaries, name), 'latin1');
    await writeFile(join(target, name), program.replace(BY_ID, FIRST), { encoding: 'latin1', mode: 0o700 });
  }
  return target;
}
