import { afterAll, describe, expect, test } from 'vitest';
import { AuthServer, PASSWORD, TESTER } from '../../../../../test/support/auth-server.js';
import { BROWSER_SETUP, newUser, Visitor } from '../../../../../test/support/visitor.js';
import { users } from '../../../src/operations/entries/users.js';
import { recordEvents } from '../../../src/platform/audit/store.js';

const ADMIN = { roles: ['keyturn:admin'] };
const auth = await AuthServer.start({ setup: BROWSER_SETUP });
const { db } = auth.installation;
const admin = await Visitor.signedIn(auth, await newUser(auth, ADMIN));
afterAll(() => auth.close());

describe('users', () => {
  const found = async (filters, page = {}) =>
    (await users.list(db, { limit: 10, ...page }, filters)).map(({ username }) => username);

  test('are found by part of a name or address, by role and by group, as they are now', async () => {
    await auth.apply({
      users: [
        {
          username: 'zm',
          name: 'Zoë Martín',
          email: 'zoe@Sales.example',
          roles: ['Seller'],
          groups: ['north'],
          password: PASSWORD,
        },
        { username: 'z_100%', name: 'Мартин', roles: ['Seller', 'Lead'], password: PASSWORD },
      ],
    });
    for (const search of ['ARTIN', 'martín zoe', '@sales.']) expect(await found({ search })).toEqual(['zm']);
    for (const search of ['z_', '%', '％', 'арти']) expect(await found({ search })).toEqual(['z_100%']);
    expect(await found({ role: 'Seller' })).toEqual(['z_100%', 'zm']);
    expect(await found({ role: 'Seller' }, { after: 'z_100%' })).toEqual(['zm']);
    expect([await found({ role: 'Seller', group: 'north' }), await found({ role: 'Sell' })]).toEqual([['zm'], []]);
    expect((await admin.open('/console/users?search=artin&role=Seller')).all('td a')).toEqual(['zm']);

    await users.update(auth.installation, TESTER, 'zm', { username: 'zw', name: 'Zoë West' });
    await users.remove(auth.installation, TESTER, 'z_100%');
    expect([await found({ search: 'artin' }), await found({ role: 'Seller', search: 'west' })]).toEqual([[], ['zw']]);
  });

  test.each([
    ['Łukasz Żółć', 'lukasz zolc'],
    ['Søren', 'soren'],
    ['Weiß', 'weiss'],
    ['Οδυσσέας', 'ΟΔΥΣΣΕΑΣ'],
    ['ΝΙΚΟΣ', 'νίκος'],
    ['Strauss', 'STRAUß'],
    ['O’Connor', "o'connor"],
    ["D'Arcy", 'd’arcy'],
    ['N’Dour', 'ndour'],
    ['Đorđe Æbelø', 'dorde aebelo'],
    ['Işık Þórðarson', 'isik thordarson'],
    ['Anne‑Marie', 'anne-marie'],
  ])('%s is found as %s', async (name, search) => {
    const username = await newUser(auth, { name });
    expect(await found({ search })).toEqual([username]);
  });

  test('the commands search, and add or remove one role, also at the same moment', async () => {
    const username = await newUser(auth, { roles: ['Kept', 'Old'] });
    await Promise.all([
      auth.cli(['users', 'add-role', username, 'On Call']),
      auth.cli(['users', 'remove-role', username, 'Old']),
    ]);
    const { stdout } = await auth.cli(['users', 'list', '--role', 'On Call', '--search', username.slice(3), '--json']);
    expect(JSON.parse(stdout)).toMatchObject([{ username, roles: ['Kept', 'On Call'] }]);
  });
});

describe('the audit page', () => {
  test("has an entry's details in full, and offers the events and actors that there are", async () => {
    const roles = Array.from({ length: 60 }, (_, index) => `A role with a long name ${index}`);
    const username = await newUser(auth, { roles, attributes: { floor: ['3'] } });
    const page = await admin.open(`/console/audit?subject=${username}`);
    const [row] = page.all('tbody tr');
    for (const words of [...roles, 'floor: 3']) expect(row).toContain(words);
    expect(row).not.toContain('{');
    const offered = (field) => page.document.querySelectorAll(`#${field}-known option`).map(({ attrs }) => attrs.value);
    expect(offered('event')).toEqual(expect.arrayContaining(['user', 'user.created', 'sign_in.succeeded']));
    expect(offered('actor')).toContain(TESTER.name);
  });

  test.each(['2099-01-31 08:00', '2099-01-31 8:00', '2099-01-31 8:00 AM', '2099-01-31T08:00:00.000'])(
    "reads %s in the browser's zone",
    async (since) => {
      const entry = (subject, at) => ({ at: new Date(at), event: 'user.deleted', actor: since, subject });
      await recordEvents(db, [entry('early', '2099-01-31T07:59+09:00'), entry('late', '2099-01-31T08:01+09:00')]);
      const page = await admin.open(
        `/console/audit?${new URLSearchParams({ actor: since, since, utc_offset: '540' })}`,
      );
      expect(page.all('[data-label=Subject]')).toEqual(['late']);
    },
  );
});
