import { OperatorError } from '@keyturn/shared/service';
import { users } from '../../../packages/auth-server/dist/operations/entries/users.js';
import { percentile, table, wholeNumber } from '../figures.js';
import { nth } from './names.js';
import type { Scenario } from './scenario.js';

const PAGE = 51;

export const search: Scenario = {
  name: 'search',
  title: 'Searching users',
  async run({ large, rounds }) {
    const searches: [title: string, filters: Record<string, string>, expected: number][] = [
      ['Part of a name that everyone has', { search: 'erso' }, PAGE],
      ["Part of the last user's address", { search: `${nth('user', large.users - 1).slice(3)}@exa` }, 1],
      ['Two words that nobody has', { search: 'nobody here' }, 0],
      ['A role that everyone has', { role: 'Editor' }, PAGE],
      ['A role that nobody has', { role: 'Auditor' }, 0],
    ];
    const rows = [];
    for (const [title, filters, expected] of searches) {
      const times = [];
      while (times.length < rounds) {
        const startedAt = performance.now();
        const found = await users.list(large.installation.db, { limit: PAGE }, filters);
        times.push(performance.now() - startedAt);
        if (found.length !== expected)
          throw new OperatorError(`${title}: ${found.length} users were found, not ${expected}.`);
      }
      rows.push([title, percentile(times, 50)]);
    }
    return { lines: table([[`The first page, among ${wholeNumber(large.users)} users`, 'ms'], ...rows]), targets: [] };
  },
};
