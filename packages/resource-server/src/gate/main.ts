// `keyturn-gate`. scripts/bundle.js builds the package @keyturn/gate from this file.

import { createProgram, runProgram } from '../service/program.js';
import { defineGateCommand } from './command.js';

const MANIFEST = new URL('../../package.json', import.meta.url);

await runProgram(defineGateCommand(createProgram('keyturn-gate', MANIFEST)));
