import { errorMessage } from '../errors.js';
import { formatDuration, parseDuration } from './durations.js';
import { targetOf } from './libpq/target.js';
import { OperatorError } from './operator-error.js';
import { readTextFile } from './text.js';

export type Environment = Record<string, string | undefined>;

const MAX_SECRET_FILE_BYTES = 65_536;
const LOG_LEVELS = ['debug', 'info', 'warn', 'error', 'silent'] as const;

/** An empty value counts as unset, because that is how compose files and service units pass on a missing one. */
export function textSetting(env: Environment, name: string): string | undefined {
  return env[name]?.trim() || undefined;
}

/** Reads `NAME`, or the file that `NAME_FILE` points to. */
export function secretSetting(env: Environment, name: string): string | undefined {
  const value = textSetting(env, name);
  const path = textSetting(env, `${name}_FILE`);
  if (path === undefined) return value;
  if (value !== undefined) throw new OperatorError(`Both ${name} and ${name}_FILE are set. Keep one of them.`);
  let content: string;
  try {
    content = readTextFile(path, MAX_SECRET_FILE_BYTES).trim();
  } catch (error) {
    throw new OperatorError(`${name}_FILE: ${errorMessage(error)}`);
  }
  if (content === '') throw new OperatorError(`${name}_FILE: ${path} is empty.`);
  return content;
}

export function listSetting(env: Environment, name: string): string[] {
  return (
    textSetting(env, name)
      ?.split(/[\s,]+/)
      .filter(Boolean) ?? []
  );
}

export function integerSetting(env: Environment, name: string, min: number, max: number): number | undefined {
  const value = textSetting(env, name);
  if (value === undefined) return undefined;
  if (/^\d+$/.test(value) && Number(value) >= min && Number(value) <= max) return Number(value);
  throw new OperatorError(`${name} is "${value}". Set it to a whole number from ${min} to ${max}.`);
}

export function durationSetting(env: Environment, name: string, min: number, max: number): number | undefined {
  const value = textSetting(env, name);
  if (value === undefined) return undefined;
  const duration = parseDuration(value);
  if (duration !== undefined && duration >= min && duration <= max) return duration;
  throw new OperatorError(
    `${name} is "${value}". Set it to a duration from ${formatDuration(min)} to ${formatDuration(max)}, ` +
      'with the unit s, m, h or d.',
  );
}

export function portSetting(env: Environment, name: string): number | undefined {
  return isServiceLink(env, name) ? undefined : integerSetting(env, name, 0, 65_535);
}

/** A line for the log about each of these port settings that `portSetting` ignores. */
export function ignoredPortSettings(env: Environment, names: string[]): string[] {
  return names
    .filter((name) => isServiceLink(env, name))
    .map(
      (name) => `${name} is ignored: "${env[name]}" is what Kubernetes sets for a Service of that name, not a port.`,
    );
}

function isServiceLink(env: Environment, name: string): boolean {
  return /^(tcp|udp|sctp):\/\//.test(textSetting(env, name) ?? '');
}

export function choiceSetting<T extends string>(env: Environment, name: string, choices: readonly T[]): T | undefined {
  const value = textSetting(env, name);
  if (value === undefined) return undefined;
  const choice = choices.find((candidate) => candidate.toLowerCase() === value.toLowerCase());
  if (choice === undefined) throw new OperatorError(`${name} is "${value}". Set it to one of: ${choices.join(', ')}.`);
  return choice;
}

export function booleanSetting(env: Environment, name: string): boolean {
  const choice = choiceSetting(env, name, ['true', 'false', '1', '0']);
  return choice === 'true' || choice === '1';
}

export function logLevelSetting(env: Environment, name: string): string {
  return choiceSetting(env, name, LOG_LEVELS) ?? 'info';
}

/** An http or https URL, returned exactly as written. */
export function urlSetting(env: Environment, name: string): string | undefined {
  const value = textSetting(env, name);
  if (value === undefined) return undefined;
  const url = /^https?:\/\/[\x21-\x7e]+$/.test(value) && !/[?#"\\]/.test(value) ? URL.parse(value) : null;
  if (url !== null && url.username === '' && url.password === '') return value;
  throw new OperatorError(
    `${name} must be an http or https URL in ASCII, without credentials, query or fragment, such as https://id.example.`,
  );
}

/** The value is never quoted in the error, since it holds a password. */
export function databaseUrlSetting(env: Environment, name: string): string | undefined {
  const value = secretSetting(env, name);
  try {
    if (value !== undefined) targetOf(value);
    return value;
  } catch (error) {
    throw new OperatorError(`${name} ${errorMessage(error)}`);
  }
}
