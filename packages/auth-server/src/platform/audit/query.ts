import { z } from 'zod';
import { lineOfText } from '../input/fields.js';
import { parseDuration } from '../time.js';

/** Reads a duration such as `2h` as that long ago, and otherwise an ISO 8601 time. */
export function parseSince(text: string, now: number): Date | undefined {
  const ago = /[smhd]$/.test(text) ? parseDuration(text) : undefined;
  // `Date.parse` alone would take 30 February.
  const isDated = /^[12]/.test(text) && z.regexes.date.test(text.slice(0, 10));
  const time = ago !== undefined ? Math.max(0, now - ago) : isDated ? Date.parse(text) : Number.NaN;
  return Number.isNaN(time) ? undefined : new Date(time);
}

export const SINCE_HELP = 'a duration such as 2h, or a time such as 2026-01-31T08:00:00Z';

export const auditFilters = z.object({
  event: lineOfText(100).optional(),
  subject: lineOfText(300).optional(),
  actor: lineOfText(300).optional(),
  since: lineOfText(40)
    .refine((text) => parseSince(text, 0) !== undefined, `must be ${SINCE_HELP}`)
    .optional(),
  before: z
    .string()
    .regex(/^\d{1,15}$/, "must be an entry's id")
    .transform(Number)
    .optional(),
});
