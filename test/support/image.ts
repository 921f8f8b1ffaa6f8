// No container engine is needed: a stage of the Dockerfile is a folder, in which its commands are run.

import { readFileSync } from 'node:fs';
import { cp, mkdir, readdir, rm } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { freshClone } from './checkout.js';
import { environment, repository, run } from './processes.js';
import { builtOnce } from './runner/built-once.js';

const read = (path: string) => readFileSync(join(repository, path), 'utf8');

const STAGES = Object.fromEntries(
  read('Dockerfile')
    .split(/^FROM /m)
    .slice(1)
    .map((text) => [/ AS (\S+)/.exec(text)[1], text]),
);

export const instructions = (stage: string, name: string) =>
  [...STAGES[stage].matchAll(new RegExp(`^${name} (.*)$`, 'gm'))].map(([, rest]) => rest);

/** An image's `ENV`, on top of this machine's `PATH`. */
export const settingsOf = (stage: string) =>
  Object.fromEntries(instructions(stage, 'ENV').map((line) => line.replace('$PATH', environment().PATH).split('=')));

/** What an image has in /app. */
export async function appOf(target: 'server' | 'gate') {
  return join(await builtOnce('images', buildImages), target, 'app');
}

/** Hard links are enough, since npm replaces files and never writes into them. */
const copy = (from: string, to: string) => run('cp', ['--archive', '--link', from, to]);

async function buildImages(folder: string) {
  const clone = await freshClone(join(folder, 'clone'));
  const appIn = (stage: string) => join(folder, stage, 'app');
  const rules = read('.dockerignore').split('\n');
  const filter = (path: string) => !rules.includes(`**/${basename(path)}`);
  for (const name of await readdir(clone)) {
    if (rules.includes(`!${name}`))
      await cp(join(clone, name), join(appIn('build'), name), { recursive: true, filter });
  }
  await rm(clone, { recursive: true });

  const env = environment({ npm_config_prefer_offline: 'true', npm_config_audit: 'false' });
  for (const [stage, text] of Object.entries(STAGES)) {
    await mkdir(join(folder, stage), { recursive: true });
    const [base] = text.split(' ');
    if (base in STAGES) await copy(appIn(base), appIn(stage));
    const copies = instructions(stage, 'COPY').flatMap((line) => [...line.matchAll(/^--from=(\S+) (\S+) (\S+)$/g)]);
    for (const [, from, source, target] of copies) {
      await mkdir(dirname(join(folder, stage, target)), { recursive: true });
      await copy(join(folder, from, source), join(folder, stage, target));
    }
    // A final stage's commands work outside /app.
    if (copies.length > 0) continue;
    for (const command of instructions(stage, 'RUN')) await run('sh', ['-c', command], { cwd: appIn(stage), env });
  }
}
