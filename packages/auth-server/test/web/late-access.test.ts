// A role that a user lacks or gains, and a sign-in page that has waited while another tab signed in.

import { decodeJwt } from 'jose';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { AuthServer, CONTACTS, TESTER } from '../../../../test/support/auth-server.js';
import { BROWSER_SETUP, codeRequest, newClient, newUser, Visitor } from '../../../../test/support/visitor.js';
import { users } from '../../src/operations/entries/users.js';

let auth: AuthServer;
beforeAll(async () => {
  auth = await AuthServer.start({ setup: BROWSER_SETUP });
});
afterAll(() => auth.close());

const give = (username, roles) => auth.settled(users.update(auth.installation, TESTER, username, { roles }));

describe('a scope whose role is gained later', () => {
  async function scopesBeforeAndAfter(client: object, scope: string, roles: string[], more = {}) {
    const [client_id, username] = [await newClient(auth, { scope, ...client }), await newUser(auth, { roles: [] })];
    const visitor = new Visitor(auth);
    const first = await visitor.tokens(username, { client_id, scope, ...more });
    expect(decodeJwt(first.access_token).scope).toBe(first.scope);
    expect((await visitor.open('/account')).text).not.toContain('contacts:write');
    await give(username, roles);
    return [first.scope, (await auth.refresh(first.refresh_token, {}, client_id)).body.scope];
  }
  const BOTH = 'openid contacts:read contacts:write';

  test('comes with the next refresh of a first-party app', async () => {
    expect(await scopesBeforeAndAfter({ first_party: true }, BOTH, ['Editor'])).toEqual(['openid contacts:read', BOTH]);
  });

  test.each([
    ['that the user was asked about', {}, BOTH, {}, 'openid contacts:read'],
    ['that asked for consent', { first_party: true }, BOTH, { prompt: 'consent' }, 'openid contacts:read'],
    ['that had no scope of the API', { first_party: true }, 'openid contacts:write', {}, 'openid'],
  ])('does not come to an app %s', async (_, client, scope, more, kept) => {
    expect(await scopesBeforeAndAfter(client, scope, ['Editor'], more)).toEqual([kept, kept]);
  });

  test("does not come if it is one of Keyturn's own", async () => {
    const scope = 'openid keyturn:read keyturn:write';
    expect(await scopesBeforeAndAfter({ first_party: true }, scope, ['keyturn:admin'])).toEqual(['openid', 'openid']);
  });
});

describe('a user whose roles allow no scope of the API', () => {
  async function refused(fields: object) {
    const client_id = await newClient(auth, { first_party: true, scope: 'openid contacts:write' });
    const [visitor, username] = [new Visitor(auth), await newUser(auth, { roles: [] })];
    const { path } = codeRequest(auth, { client_id, scope: 'openid', resource: CONTACTS, ...fields });
    return { visitor, username, path, tab: await visitor.approve(path, username) };
  }
  const ON_PAGE = { keyturn_refusal_page: CONTACTS };

  test('goes back to the client with access_denied', async () => {
    expect((await refused({})).tab.params.error).toBe('access_denied');
    const { visitor, path } = await refused(ON_PAGE);
    expect((await visitor.open(`${path}&prompt=none`)).params.error).toBe('access_denied');
  });

  test.each(['openid', 'openid contacts:write'])(
    'or is told on a page, and gets in once given the role (%s)',
    async (scope) => {
      const { tab, username } = await refused({ ...ON_PAGE, scope });
      expect([tab.status, tab.text]).toEqual([
        403,
        expect.stringMatching(`as ${username}.*role Editor or Administrator`),
      ]);
      await give(username, ['Editor']);
      expect((await tab.follow('Try again')).params).toHaveProperty('code');
    },
  );

  test('is sent back to start again after an hour, and can still sign out', async () => {
    const { tab, visitor } = await refused(ON_PAGE);
    await auth.advance(2 * 3_600_000);
    const GIVEN_UP = { error: 'interaction_required', state: 'some state' };
    expect((await visitor.open(tab.url)).params).toMatchObject(GIVEN_UP);
    expect((await tab.press('Sign out')).params).toMatchObject(GIVEN_UP);
    expect((await visitor.open('/account')).heading).toBe('Sign in');
  });

  test('can sign out there, and the next user goes on to the app', async () => {
    const { tab } = await refused(ON_PAGE);
    expect((await (await tab.press('Sign out')).signIn('editor')).params).toMatchObject({ code: expect.any(String) });
  });
});

describe('a sign-in page that has waited', () => {
  const reloading = (visitor) =>
    Object.assign(new Visitor(auth, { 'cache-control': 'max-age=0' }), { jar: visitor.jar });
  const request = async (fields = {}) =>
    codeRequest(auth, {
      client_id: await newClient(auth, { first_party: true, scope: 'openid' }),
      scope: 'openid',
      ...fields,
    }).path;

  test('goes on at a reload once another tab has signed in, and otherwise offers to', async () => {
    const visitor = new Visitor(auth);
    const [first, second] = [await visitor.open(await request()), await visitor.open(await request())];
    expect((await reloading(visitor).open(first.url)).heading).toBe('Sign in');
    await second.signIn('editor');
    expect((await reloading(visitor).open(first.url)).params).toHaveProperty('code');
    expect((await (await visitor.open(first.url)).follow('Continue as editor')).params).toHaveProperty('code');
  });

  test('does not call a password without its second factor a sign-in', async () => {
    const username = await newUser(auth);
    await (await Visitor.signedIn(auth, username)).enrol();
    const visitor = new Visitor(auth);
    const waiting = await visitor.open(await request());
    await waiting.signIn(username);
    expect((await visitor.open(waiting.url)).text).not.toContain('signed in already');
  });

  test.each([{ prompt: 'login' }, { max_age: '1200' }])('still asks for %j', async (fields) => {
    const visitor = reloading(await Visitor.signedIn(auth, 'editor'));
    await auth.advance(1_800_000);
    const tab = await visitor.open(await request(fields));
    expect([tab.heading, tab.has('Continue as editor')]).toEqual(['Sign in', false]);
  });
});
