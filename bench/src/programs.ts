import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { REPOSITORY } from './checkout.js';

/** Where `.ci/run` puts programs from conda-forge. */
const INSTALLED = join(REPOSITORY, 'node_modules/.conda/bin');

/** The path of another maker's program. */
export function programPath(name: string): string {
  const folders = [INSTALLED, ...(process.env.PATH ?? '').split(delimiter)];
  const path = folders.map((folder) => join(folder, name)).find(existsSync);
  if (path === undefined) throw new Error(`${name} is not on PATH. Install it, as .ci/run does.`);
  return path;
}
