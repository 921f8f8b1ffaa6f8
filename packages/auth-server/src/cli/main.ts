#!/usr/bin/env node
import { buildProgram } from './program.js';

// As Node has it from 21 on. Without it, pg looks at `Response` to tell where it runs, which loads all of `fetch`.
if (!('navigator' in globalThis)) Object.assign(globalThis, { navigator: { userAgent: 'Node.js/20' } });

// A reader such as `head` may close the pipe early.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') throw error;
});

try {
  const program = await buildProgram(process.argv.slice(2));
  await program.parseAsync();
} catch (error) {
  (await import('./failure.js')).printFailure(error);
  process.exitCode = 1;
}
