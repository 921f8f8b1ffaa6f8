import { decodeJwt } from 'jose';
import { afterAll, describe, expect, test } from 'vitest';
import { AuthServer, BILLING, basic, CONTACTS, secretOf } from '../../../../../test/support/auth-server.js';
import { BROWSER_SETUP, codeRequest, newClient, newUser, Visitor } from '../../../../../test/support/visitor.js';
import { RefusalLog, refusalsOf } from '../../../src/model/clients/refusals.js';
import { rotateClientSecret } from '../../../src/model/manage/clients.js';

const ADMIN = { roles: ['keyturn:admin'] };
const auth = await AuthServer.start({ setup: BROWSER_SETUP });
const { db } = auth.installation;
const admin = await Visitor.signedIn(auth, await newUser(auth, ADMIN));
afterAll(() => auth.close());

const edit = (section, entry, visitor = admin) =>
  visitor.open(`/console/${section}/edit?${new URLSearchParams({ entry })}`);

describe('why it was refused', () => {
  test("an app's page has the reason and the setting, and never the secret that was sent", async () => {
    const id = await newClient(auth);
    for (let count = 0; count < 2; count++)
      await new Visitor(auth).open(
        codeRequest(auth, { client_id: id, redirect_uri: 'https://web.example/other?x=1' }).path,
      );
    await auth.post('/token', { grant_type: 'refresh_token' }, { authorization: basic(id, 'a-mistyped-secret') });
    await expect.poll(async () => (await refusalsOf(db, id)).map(({ count }) => count)).toEqual([1, 2]);
    const page = await edit('clients', id);
    expect(page.all('tbody tr')).toEqual([
      expect.stringContaining('invalid_client'),
      expect.stringMatching(/web.example\/other.*Redirect URIs2$/),
    ]);
    expect(page.text).not.toContain('a-mistyped-secret');
  });

  test('the operator learns whether a secret was wrong, missing or expired, and the caller does not', async () => {
    const id = await newClient(auth);
    await auth.change((change) => rotateClientSecret(change, id, { overlapMs: 0 }));
    const bodies = [];
    for (const client_secret of [undefined, 'a-mistyped-secret', secretOf(id)])
      bodies.push((await auth.post('/token', { grant_type: 'refresh_token', client_id: id, client_secret })).body);
    expect(bodies).toEqual(Array(3).fill(bodies[0]));
    await expect
      .poll(async () => (await refusalsOf(db, id)).map(({ refusal }) => refusal.cause).sort())
      .toEqual(['client_secret_expired', 'client_secret_missing', 'client_secret_wrong']);
    const rows = (await edit('clients', id)).all('tbody tr').join();
    for (const words of ['No secret was sent', 'Wrong secret', 'An old secret']) expect(rows).toContain(words);
  });

  test('a secret from an app that has none is named as the cause', async () => {
    const id = await newClient(auth, { type: 'spa', client_secret: undefined });
    await auth.post('/token', { grant_type: 'refresh_token' }, { authorization: basic(id, 'a-needless-secret') });
    await expect
      .poll(async () => (await edit('clients', id)).all('tbody tr'))
      .toEqual([expect.stringMatching(/does not use one.*Authentication1$/)]);
  });

  test('only the newest twenty of a client are kept, and none of an unknown one', async () => {
    const id = await newClient(auth);
    let now = auth.now;
    const log = new RefusalLog(
      () => now++,
      (each) => each === id,
    );
    for (const batch of [0, 1, 2]) {
      for (let count = 0; count < 500; count++)
        for (const client of [id, 'nobody']) log.note(client, { route: '/token', error: `${batch}.${count}` });
      await log.flush(db);
    }
    expect((await refusalsOf(db, id)).map(({ refusal }) => refusal.error[0])).toEqual(Array(20).fill('2'));
    expect(await db.query(`select from client_refusals where client_id = 'nobody'`)).toEqual([]);
  });

  const preview = (entry, user, scope = '') =>
    admin.open(`/console/clients/preview?${new URLSearchParams({ entry, user, scope })}`);

  test('the preview has the claims that a real sign-in gets, and stores nothing', async () => {
    const scope = 'openid email groups contacts:read contacts:write';
    const id = await newClient(auth, { scope: 'contacts:read contacts:write', user_claims: ['floor'] });
    const username = await newUser(auth, {
      roles: [],
      groups: ['staff'],
      email: 'p@example.com',
      attributes: { floor: ['3'] },
    });
    const page = await preview(id, username, scope);
    expect(page.text).toContain('gets in. Their roles do not allow: contacts:write.');
    expect(await db.query('select from grants where client_id = $1', [id])).toEqual([]);

    const tokens = await new Visitor(auth).tokens(username, { client_id: id, scope });
    const lasting = (token, more) =>
      Object.fromEntries(
        Object.entries(decodeJwt(token)).filter(
          ([name]) => !['iat', 'exp', 'auth_time', 'acr', 'amr', ...more].includes(name),
        ),
      );
    const shown = page
      .all('button[data-copy]')
      .map((_, at) => JSON.parse(page.document.querySelectorAll('button[data-copy]')[at].getAttribute('data-copy')));
    expect(shown).toEqual([
      lasting(tokens.id_token, ['iss', 'aud', 'sid', 'at_hash']),
      lasting(tokens.access_token, ['jti', 'rev']),
    ]);
    expect(shown[1].aud).toBe(CONTACTS);
  });

  test("for an app with two APIs' scopes, the preview and the card agree with the token endpoint", async () => {
    const id = await newClient(auth, { scope: 'contacts:read billing:read' });
    const redeem = async (scope, resource) => {
      const request = codeRequest(auth, { client_id: id, scope });
      return request.redeem((await new Visitor(auth).approve(request.path)).params.code, { resource });
    };
    const both = 'openid contacts:read billing:read';
    const form = await preview(id, 'editor', both);
    expect(form.all('.alert')[0]).toContain((await redeem(both)).body.error_description);
    expect((await redeem(both, BILLING)).status).toBe(200);
    expect((await form.press('Preview', { resource: BILLING })).all('h2')).toEqual([
      'ID token',
      'Access token for billing',
    ]);

    const offered = (await edit('clients', id)).all('.copies code').filter((text) => text.includes(':read'));
    expect(offered).toHaveLength(2);
    for (const scope of offered) expect((await redeem(scope)).status).toBe(200);
  });

  test.each([
    [{ allowed_roles: ['Finance'] }, {}, '', 'see: Allowed roles'],
    [{}, { disabled: true }, '', 'The user is disabled'],
    [{ disabled: true }, {}, '', 'The app is disabled'],
    [{}, {}, 'billing:read', 'see: Scopes'],
    [{ scope: 'contacts:write' }, { roles: [] }, 'contacts:write', "The user's roles"],
  ])('the preview of the app %j for the user %j says why not', async (client, user, scope, words) => {
    const { text } = await preview(await newClient(auth, client), await newUser(auth, user), scope);
    expect(text).toMatch(new RegExp(`is refused.*${words}`));
  });
});
