import { printable, stopRequested } from '@keyturn/shared/service';
import type { Command } from 'commander';
import { GATE_SETTINGS_HELP, readGateConfig } from './config.js';

/** Makes `command` the gate. It serves as both `keyturn-gate` and `keyturn-resource-server gate`. */
export function defineGateCommand(command: Command): Command {
  return command
    .description('protect any API or web app: as its reverse proxy, or by forward auth for nginx, Caddy and others')
    .argument('<rules>', 'the rules file, in YAML or JSON')
    .option('--check', 'check the rules file, print its rules, and exit')
    .addHelpText('after', GATE_SETTINGS_HELP)
    .action(async (file: string, { check }: { check?: boolean }) => {
      const { readRulesFile } = await import('./rules-file.js');
      const rules = readRulesFile(file);
      if (check) {
        const headers = rules[0]?.headers.map(({ name, source }) => [name, source]) ?? [];
        if (headers.length > 0) console.log(printable(JSON.stringify({ headers: Object.fromEntries(headers) })));
        for (const { pattern: _, headers: __, ...rule } of rules) console.log(printable(JSON.stringify(rule)));
        return;
      }
      const { startGate } = await import('./server.js');
      const server = await startGate(readGateConfig(process.env), rules);
      await stopRequested();
      await server.close();
    });
}
