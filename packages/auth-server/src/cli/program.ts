import { Command } from 'commander';
import { VERSION } from '../platform/version.js';

const HELP = `
Commands work whether or not a server is running. They use the embedded database
in KEYTURN_DATA_DIR (.keyturn), or DATABASE_URL with KEYTURN_MASTER_KEY.

Examples:
  keyturn apis create orders --audience https://orders.example --scope orders:read
  keyturn clients create reports --grant-type client_credentials --scope orders:read
  keyturn serve`;

const COMMANDS: [names: string[], load: () => Promise<(program: Command) => void>][] = [
  [['serve'], async () => (await import('./serve.js')).addServeCommand],
  [['apply'], async () => (await import('./apply.js')).addApplyCommand],
  [['export'], async () => (await import('./export.js')).addExportCommand],
  [['apis'], async () => (await import('./apis.js')).addApiCommands],
  [['clients'], async () => (await import('./clients.js')).addClientCommands],
  [['users'], async () => (await import('./users.js')).addUserCommands],
  [['api-keys'], async () => (await import('./api-keys.js')).addApiKeyCommands],
  [['providers'], async () => (await import('./providers.js')).addProviderCommands],
  [['keys'], async () => (await import('./keys.js')).addKeyCommands],
  [['master-key'], async () => (await import('./master-key.js')).addMasterKeyCommands],
  [['token'], async () => (await import('./token.js')).addTokenCommands],
  [['audit'], async () => (await import('./audit.js')).addAuditCommand],
  [['doctor'], async () => (await import('./doctor.js')).addDoctorCommand],
  [['backup', 'restore'], async () => (await import('./backup.js')).addBackupCommands],
];

/** Loads only the command that `args` name, which starts it sooner. If they name none, it loads all, for the help. */
export async function buildProgram(args: string[] = []): Promise<Command> {
  const program = new Command('keyturn')
    .description('An OAuth 2 authorization server')
    .version(VERSION, '--version')
    .option('--json', 'print JSON, for scripts')
    .configureHelp({ showGlobalOptions: true })
    .showHelpAfterError('See --help.')
    .addHelpText('after', HELP);

  const name = args.find((arg) => arg !== '--json') ?? '';
  if (name === '--version') return program;
  const named = COMMANDS.filter(([names]) => names.includes(name));
  for (const add of await Promise.all((named.length > 0 ? named : COMMANDS).map(([, load]) => load()))) add(program);
  return program;
}
