#!/usr/bin/env node
import { OperatorError, printable, stopRequested } from '@keyturn/shared/service';
import { Command } from 'commander';
import { CONTACTS_SETTINGS_HELP, readContactsConfig } from './contacts/config.js';
import { GATE_SETTINGS_HELP, readGateConfig } from './gate/config.js';

const program = new Command('keyturn-resource-server')
  .description("Keyturn's resource server: the Contacts example API, and the gate that protects any other API")
  .showHelpAfterError();

program
  .command('contacts')
  .description('serve the Contacts example API, after creating or upgrading its tables')
  .addHelpText('after', CONTACTS_SETTINGS_HELP)
  .action(async () => {
    const config = readContactsConfig(process.env);
    const { startContacts } = await import('./contacts/server.js');
    const server = await startContacts(config);
    await stopRequested();
    await server.close();
  });

program
  .command('gate')
  .description('protect any API or web app: as its reverse proxy, or by forward auth for nginx, Caddy and others')
  .argument('<rules>', 'the rules file, in YAML or JSON')
  .option('--check', 'check the rules file, print its rules, and exit')
  .addHelpText('after', GATE_SETTINGS_HELP)
  .action(async (file: string, { check }: { check?: boolean }) => {
    const { readRulesFile } = await import('./gate/rules-file.js');
    const rules = readRulesFile(file);
    if (check) {
      const headers = rules[0]?.headers.map(({ name, source }) => [name, source]) ?? [];
      if (headers.length > 0) console.log(printable(JSON.stringify({ headers: Object.fromEntries(headers) })));
      for (const { pattern: _, headers: __, ...rule } of rules) console.log(printable(JSON.stringify(rule)));
      return;
    }
    const { startGate } = await import('./gate/server.js');
    const server = await startGate(readGateConfig(process.env), rules);
    await stopRequested();
    await server.close();
  });

try {
  await program.parseAsync();
} catch (error) {
  if (!(error instanceof OperatorError)) throw error;
  for (const line of error.message.split('\n')) console.error(`error: ${printable(line)}`);
  process.exitCode = 1;
}
