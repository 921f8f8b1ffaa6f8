#!/usr/bin/env node
import { stopRequested } from '@keyturn/shared/service';
import { CONTACTS_SETTINGS_HELP, readContactsConfig } from './contacts/config.js';
import { defineGateCommand } from './gate/command.js';
import { createProgram, runProgram } from './service/program.js';

const MANIFEST = new URL('../../../package.json', import.meta.url);

const program = createProgram('keyturn-resource-server', MANIFEST).description(
  "Keyturn's resource server: the Contacts example API, and the gate that protects any other API",
);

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

defineGateCommand(program.command('gate'));

await runProgram(program);
