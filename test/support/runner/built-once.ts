import { existsSync } from 'node:fs';
import { mkdir, readFile, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { inject } from 'vitest';

/** A folder that the first test file to ask fills with `build`, while others wait. Tests must not change it. */
export async function builtOnce(name: string, build: (folder: string) => Promise<unknown>) {
  const folder = join(inject('sharedFolder'), name);
  const outcome = `${folder}.outcome`;
  const isFirst = await mkdir(folder).then(
    () => true,
    () => false,
  );
  if (isFirst) {
    const failure = await build(folder).then(
      () => '',
      (error) => String(error.stack),
    );
    await writeFile(`${outcome}.part`, failure);
    await rename(`${outcome}.part`, outcome);
  }
  while (!existsSync(outcome)) await sleep(100);
  const failure = await readFile(outcome, 'utf8');
  if (failure) throw new Error(`Could not build the ${name}: ${failure}`);
  return folder;
}
