import type { Command } from 'commander';
import { exportSetup, toYaml } from '../operations/setup/export.js';
import { readConfig } from '../platform/settings/config.js';
import { requireDatabase, run } from './run.js';

export function addExportCommand(program: Command): void {
  program
    .command('export')
    .description('print the APIs, clients and providers as a setup file, with each secret as { env: NAME }')
    .option('--omit-secrets', 'leave out the secrets of APIs and clients, which apply then keeps as they are')
    .action(({ omitSecrets = false }: { omitSecrets?: boolean }, command: Command) => {
      requireDatabase(readConfig(process.env));
      return run(command, async ({ installation }) => {
        const setup = await exportSetup(installation.db, omitSecrets);
        return { data: setup, lines: toYaml(setup).trimEnd().split('\n') };
      });
    });
}
