export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

const UNITS: [string, number][] = [
  ['d', DAY],
  ['h', HOUR],
  ['m', MINUTE],
  ['s', SECOND],
];

/** Reads `90s`, `10m`, `1h30m` or `30d`, or a bare number of seconds, as milliseconds. */
export function parseDuration(text: string): number | undefined {
  const compact = text.trim().replace(/(?<=\d) (?=[a-z])|(?<=[a-z]) (?=\d)/g, '');
  if (/^\d{1,10}$/.test(compact)) return Number(compact) * SECOND;
  const parts = /^(?:(\d{1,5})d)?(?:(\d{1,6})h)?(?:(\d{1,8})m)?(?:(\d{1,10})s)?$/.exec(compact);
  if (parts === null || compact === '') return undefined;
  return UNITS.reduce((total, [, size], index) => total + Number(parts[index + 1] ?? 0) * size, 0);
}

export function formatDuration(milliseconds: number): string {
  let rest = Math.round(milliseconds / SECOND) * SECOND;
  let text = '';
  for (const [unit, size] of UNITS) {
    if (rest >= size) text += `${Math.floor(rest / size)}${unit}`;
    rest %= size;
  }
  return text || '0s';
}
