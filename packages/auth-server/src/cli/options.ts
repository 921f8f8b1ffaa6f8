import { SIGNING_ALGORITHMS } from '@keyturn/shared';
import { OperatorError, readTextFile } from '@keyturn/shared/service';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { DAY, parseDuration } from '../platform/time.js';
import { warn } from './output.js';

export function yesOption(): Option {
  return new Option('--yes', 'do not ask for confirmation');
}

export function algorithmOption(flag: string, description: string): Option {
  return new Option(`${flag} <alg>`, description).choices(SIGNING_ALGORITHMS);
}

export function durationOption(flag: string, description: string, fallback: string): Option {
  return new Option(`${flag} <duration>`, description)
    .argParser((text) => {
      warnOfMissingUnit(flag, text);
      return asDuration(text);
    })
    .default(asDuration(fallback), fallback);
}

/** Scripts rely on a bare number being seconds, but a person who types one more likely means days. */
export function warnOfMissingUnit(flag: string, text: string): void {
  if (Number(text) > 0) warn(`${flag} ${text} means ${text} seconds. To say what you mean, add s, m, h or d.`);
}

function asDuration(text: string): number {
  const duration = parseDuration(text);
  if (duration === undefined || duration > 3650 * DAY)
    throw new InvalidArgumentError('Give a duration such as 90s, 10m, 12h or 7d.');
  return duration;
}

export function asCount(text: string): number {
  if (!/^[1-9]\d{0,14}$/.test(text)) throw new InvalidArgumentError('Give a whole number above 0.');
  return Number(text);
}

/** Adds `--NAME` and `--NAME-file`. */
export function addSecretOptions(command: Command, name: string, description: string): Command {
  return command
    .option(
      `--${name} <${name}>`,
      `${description}; other users of this machine can see it on the command line, so prefer a file`,
    )
    .addOption(
      new Option(`--${name}-file <file>`, `read the ${name} from a file, or from standard input with -`).conflicts(
        name,
      ),
    );
}

export function secretFromOptions(command: Command, name: string): string | undefined {
  const options = command.opts<Record<string, string | undefined>>();
  const path = options[`${name}File`];
  if (path === undefined) return options[name];
  const secret = readTextFile(path, 65_536).trim();
  if (secret === '') throw new OperatorError(`${path} is empty.`);
  return secret;
}
