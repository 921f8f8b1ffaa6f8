import { createHash } from 'node:crypto';

export const SEED = process.env.FUZZ_SEED ?? '1';
/** Multiplies the number of mutants. Setting it also prints how far they got. */
export const SCALE = Number(process.env.FUZZ_SCALE ?? 1);

export const MARKUP = '<script>fuzz</script>';

/** Each label has a stream of its own, so that a case's mutants do not depend on which other cases run. */
export class Dice {
  #rolls = 0;
  constructor(private readonly label: string) {}

  below(count: number) {
    return (
      createHash('sha256')
        .update(`${SEED} ${this.label} ${this.#rolls++}`)
        .digest()
        .readUInt32BE() % count
    );
  }

  pick<T>(items: readonly T[]) {
    return items[this.below(items.length)];
  }
}

// No value here names a host, so none can lead a request anywhere.
const ODD_TEXT = [
  ...[
    '\0',
    'a\0b',
    '\ud800',
    'a\udfffb',
    '\ufffd',
    '\ufeff',
    '\u202e',
    '\u2028',
    '\u0085',
    '\u00a0',
    '\x1b[2J',
    '\x7f',
  ],
  ...['é', 'İ', 'ß', '\ufdfa', '😀', 'e\u0301'],
  ...[
    '',
    ' ',
    '\t',
    '\n',
    '\r\nX-Injected: yes',
    '"',
    "'",
    '\\',
    '\\u0000',
    ',',
    ';',
    ':',
    '=',
    '&',
    '+',
    '*',
    '.',
    '-',
  ],
  ...['%', '%0', '%zz', '%00', '%ff', '%c0%af', '%ed%a0%80', '%25', '/', '//', '/../', '?', '#', '@', '[', '{', '('],
  ...['0', '-1', '1.5', '1e999', 'NaN', '2147483648', '9007199254740993', '9'.repeat(19), '9'.repeat(400), '99999999d'],
  ...['2026-02-30', '2999-12-31T24:00:00-23:59', '00000000-0000-0000-0000-000000000000'],
  ...['__proto__', 'constructor', 'toString', 'null', 'true', '[]', '{}', '$&', "' or 1=1 --", MARKUP],
];
const REPEATED = [
  'a',
  ' ',
  '0',
  '.',
  '-',
  '/',
  '%',
  '=',
  ',',
  ':',
  '\n',
  '\\',
  '"',
  '[',
  'a ',
  'a.',
  '/a',
  '\u0301',
  '\ufdfa',
];
const BASE64URL = 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_';

export function oddText(dice: Dice) {
  return dice.below(6) > 0 ? dice.pick(ODD_TEXT) : dice.pick(REPEATED).repeat(dice.pick([90, 300, 3000, 19_000]));
}

export function mutateText(dice: Dice, text: string): string {
  const at = dice.below(text.length + 1);
  const splice = (from: number, length: number, insert = '') =>
    text.slice(0, from) + insert + text.slice(from + length);
  return dice.pick([
    () => oddText(dice),
    () => oddText(dice),
    () => oddText(dice) + text,
    () => text + oddText(dice),
    () => splice(at, 0, oddText(dice)),
    () => splice(at, 1, dice.pick([...BASE64URL])),
    () => splice(at, 1 + dice.below(8)),
    () => text.slice(0, at),
    // The last character of base64 has bits to spare, which a lax decoder ignores.
    () => text.slice(0, -1) + BASE64URL.charAt(BASE64URL.indexOf(text.slice(-1)) ^ 1),
    () => (text.startsWith('eyJ') ? mutateHeaderOrClaims(dice, text) : text.toUpperCase()),
  ])();
}

function mutateHeaderOrClaims(dice: Dice, token: string) {
  const parts = token.split('.');
  const index = parts.length === 3 ? dice.below(2) : 0;
  try {
    parts[index] = encodeJson(mutateJson(dice, JSON.parse(Buffer.from(parts[index], 'base64url').toString())));
  } catch {
    parts.reverse();
  }
  return parts.join('.');
}

/** What `JSON.stringify` cannot write, by the text that stands in for it. */
const UNWRITABLE = {
  '<huge>': '1e999',
  '<deep list>': '['.repeat(2500) + ']'.repeat(2500),
  '<deeper list>': '['.repeat(11_000) + ']'.repeat(11_000),
  '<deep object>': `${'{"act":'.repeat(2500)}1${'}'.repeat(2500)}`,
};
const ODD_VALUES = [
  null,
  true,
  false,
  0,
  -1,
  0.5,
  2 ** 31,
  2 ** 53,
  1e300,
  -1e300,
  [],
  {},
  [null],
  [[]],
  { toString: 0 },
];

/** The server fetches what these name. */
const FETCHED = new Set(['jwks_uri', 'issuer']);

/** Changes one place in a copy. Write the result with `toJson`. */
export function mutateJson(dice: Dice, value: unknown): unknown {
  const oddValue = () => dice.pick([...ODD_VALUES, ...Object.keys(UNWRITABLE), [value], oddText(dice)]);
  if (typeof value === 'string') return dice.below(4) > 0 ? mutateText(dice, value) : oddValue();
  if (typeof value !== 'object' || value === null || dice.below(20) === 0) return oddValue();

  const entries = Object.entries(value);
  const index = dice.below(entries.length || 1);
  const [name, inner] = entries[index] ?? [];
  const roll = dice.below(10);
  if (name === undefined || FETCHED.has(name) || roll === 0)
    entries.push([dice.pick(['__proto__', oddText(dice)]), inner ?? oddValue()]);
  else if (roll === 1) entries.splice(index, 1);
  else entries[index] = [name, mutateJson(dice, inner)];
  return Array.isArray(value) ? entries.map(([, each]) => each) : Object.fromEntries(entries);
}

export const toJson = (value: unknown) =>
  JSON.stringify(value).replace(/"(<[a-z ]+>)"/g, (found, name) => UNWRITABLE[name] ?? found);

export const encodeJson = (value: unknown) => Buffer.from(toJson(value)).toString('base64url');

/** Of a text, or of a value that is then written as JSON. */
export function* mutantsOf(name: string, good: unknown) {
  for (let run = 0; run < 120 * SCALE; run++) {
    const dice = new Dice(`${name} ${run}`);
    if (typeof good !== 'string') yield toJson(mutateJson(dice, good));
    else yield run % 2 === 0 ? mutateText(dice, good) : mutateText(dice, mutateText(dice, good));
  }
}
