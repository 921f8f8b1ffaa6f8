import { readFileSync } from 'node:fs';
import { OperatorError, printable } from '@keyturn/shared/service';
import { Command } from 'commander';

/** `manifest` is the package.json of the package that has the program. */
export function createProgram(name: string, manifest: URL): Command {
  const { version } = JSON.parse(readFileSync(manifest, 'utf8'));
  return new Command(name).version(version, '--version').showHelpAfterError();
}

export async function runProgram(program: Command): Promise<void> {
  try {
    await program.parseAsync();
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    for (const line of error.message.split('\n')) console.error(`error: ${printable(line)}`);
    process.exitCode = 1;
  }
}
