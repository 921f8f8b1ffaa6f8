// A field of the setup file as a flag: `token_ttl` is `--token-ttl`.

import { OperatorError, readTextFile } from '@keyturn/shared/service';
import { type Command, Option } from 'commander';
import type { z } from 'zod';
import type { Fields } from '../model/manage/outcome.js';
import { InvalidInputError } from '../platform/errors/operator-errors.js';
import { fieldsNamedBy } from '../platform/errors/problems.js';
import { type DeclaredField, declaredFields, type FlagDeclaration, isAbsent } from '../platform/input/declaration.js';
import { splitNames } from '../platform/input/names.js';
import { addSecretOptions, secretFromOptions, warnOfMissingUnit } from './options.js';
import { warn } from './output.js';

type Flag = FlagDeclaration & { field: DeclaredField };

const SPLITTERS = {
  spaces: (text: string) => text.split(/\s+/),
  commas: splitNames,
  'spaces or commas': (text: string) => text.split(/[\s,]+/),
};

/** A kind that is not listed has no form on a command line, unless its flag declares one. */
const BY_KIND: Partial<Record<DeclaredField['kind'], FlagDeclaration>> = {
  text: { value: 'text' },
  boolean: { value: 'true|false' },
  choice: { value: 'name' },
  duration: { value: 'duration' },
  key: { value: 'file' },
  list: { value: 'names', separator: 'spaces' },
  scope: { value: 'names', separator: 'spaces' },
  names: { value: 'names', separator: 'commas' },
};

function flagsOf(schema: z.ZodObject): Flag[] {
  return declaredFields(schema).flatMap((field) => {
    const { flag: declaration = {} } = field;
    if (isAbsent(declaration)) return [];
    const flag = { ...BY_KIND[field.kind], ...declaration, field };
    if (flag.value === undefined) throw new Error(`Declare the flag of ${field.name}, or why it has none.`);
    return flag;
  });
}

export function addFlags(command: Command, schema: z.ZodObject, { areOptional = false } = {}): Command {
  for (const flag of flagsOf(schema)) {
    if (flag.secret) addSecretOptions(command, flag.secret, flag.help ?? `the ${flag.secret}`);
    else command.addOption(optionOf(flag, flag.field.isRequired && !areOptional));
  }
  return command;
}

/** A field whose flag was not given is undefined. */
export function readFlags(command: Command, schema: z.ZodObject): Fields {
  return Object.fromEntries(flagsOf(schema).map((flag) => [flag.field.name, readFlag(command, flag)]));
}

/** As `readFlags`, but "" unsets an optional list that cannot be empty. */
export function readUpdateFlags(command: Command, schema: z.ZodObject): Fields {
  const unset = flagsOf(schema).filter((flag) => {
    const { isRequired, schema: list } = flag.field;
    return flag.separator && !isRequired && textsOf(command, flag)?.join('') === '' && !list.safeParse([]).success;
  });
  return { ...readFlags(command, schema), ...Object.fromEntries(unset.map(({ field }) => [field.name, null])) };
}

/** What the flags call the secret that is among the fields. */
export function secretOf(schema: z.ZodObject): string | undefined {
  return flagsOf(schema).find(({ secret }) => secret)?.secret;
}

/** A label or a sentence as `--help` writes it: no capital, unless it starts an abbreviation, and no full stop. */
export function asHelp(text: string): string {
  return text.replace(/^[A-Z](?![A-Z])/, (letter) => letter.toLowerCase()).replace(/\.$/, '');
}

/** Scripts match the lines that name a field, so a flag that is spelled otherwise gets a line of its own. */
export function namingFlags(command: Command, error: unknown): unknown {
  if (!(error instanceof InvalidInputError)) return error;
  const fields = new Set(error.problems.flatMap((problem) => [String(problem.path[0]), ...fieldsNamedBy(problem)]));
  const hints = [...fields]
    .filter((name) => flagName(name) !== `--${name}` && command.options.some(({ long }) => long === flagName(name)))
    .map((name) => `The flag for ${name} is ${flagName(name)}.`);
  return new OperatorError([error.message, ...hints].join('\n'));
}

function flagName(field: string): string {
  return `--${field.replaceAll('_', '-')}`;
}

function optionOf(flag: Flag, isRequired = false): Option {
  const names = [flag.alias ?? [], flag.field.name].flat().map(flagName);
  const option = new Option(`${names.join(', ')} <${flag.value}>`, helpOf(flag, isRequired));
  return flag.separator ? option.argParser((text: string, earlier: string[] = []) => [...earlier, text]) : option;
}

function helpOf({ field, help, separator }: Flag, isRequired: boolean): string {
  const notes = [
    help ??
      [field.label]
        .concat(field.help ?? [])
        .map(asHelp)
        .join(': '),
    field.kind === 'choice' && `one of ${field.values.join(', ')}`,
    separator && `separated by ${separator}`,
    field.default && `${field.default} by default`,
    isRequired && 'required',
  ];
  return notes.filter(Boolean).join('; ');
}

function textsOf(command: Command, flag: Flag): string[] | undefined {
  const given: string | string[] | undefined = command.getOptionValue(optionOf(flag).attributeName());
  return given === undefined ? undefined : [given].flat();
}

function readFlag(command: Command, flag: Flag): unknown {
  const { field, secret, separator } = flag;
  if (secret) return secretFromOptions(command, secret);
  const texts = textsOf(command, flag);
  if (texts === undefined) return undefined;
  if (separator) {
    const entries = texts.flatMap((text) => SPLITTERS[separator](text)).filter(Boolean);
    // A scope or a URI may hold a comma, but it is more often a slip.
    for (const entry of entries.filter((each) => separator === 'spaces' && each.includes(',')))
      warn(`"${entry}" is one entry of ${flagName(field.name)}. To give several, separate them with spaces.`);
    return entries;
  }
  const [text] = texts;
  if (!text) return null;
  if (field.kind === 'duration') warnOfMissingUnit(flagName(field.name), text);
  if (field.kind === 'key') return readTextFile(text, 1024 * 1024);
  return field.kind === 'boolean' && (text === 'true' || text === 'false') ? text === 'true' : text;
}
