import { basename } from 'node:path';
import { BaseSequencer, type TestSpecification } from 'vitest/node';

/** Vitest knows a file's time only from an earlier run, and a long file that starts last leaves the other cores idle. */
const LONG = [
  'limits',
  'faults',
  'drill',
  'frameworks',
  'active-directory',
  'start',
  'install',
  'kubernetes',
  'embedded',
  'gate-sign-in',
  'gate-apps',
  'contacts-page',
  'bench',
  'pages',
  'console',
  'mail-queue',
  'fuzz-auth-server',
];

export class LongFilesFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]) {
    const rank = ({ moduleId }: TestSpecification) => Number(!LONG.includes(basename(moduleId, '.test.ts')));
    return (await super.sort(files)).sort((a, b) => rank(a) - rank(b));
  }
}
