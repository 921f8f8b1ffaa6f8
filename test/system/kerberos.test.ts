import { decodeJwt } from 'jose';
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { AuthServer, keyturn } from '../support/auth-server.js';
import { launchBrowser, openPage } from '../support/browser.js';
import { type Kdc, OTHER_REALM, REALM, startKdc } from '../support/kdc.js';
import { freePort } from '../support/processes.js';
import { type Slapd, SUFFIX, startSlapd } from '../support/slapd.js';
import { BROWSER_SETUP, codeRequest, Visitor } from '../support/visitor.js';

const FORM = { status: 401, challenge: 'Negotiate', body: expect.stringContaining('name="password"') };

let auth: AuthServer;
let slapd: Slapd;
let kdc: Kdc;

beforeAll(async () => {
  [slapd, kdc] = [await startSlapd(), await startKdc()];
  const env = { KEYTURN_KERBEROS_KEYTAB: kdc.keytab, KEYTURN_SECOND_FACTOR_ROLES: 'Administrator' };
  auth = await AuthServer.start({ setup: BROWSER_SETUP, env });
});
afterAll(() => Promise.all([auth?.close(), slapd?.close(), kdc?.close()]));
beforeEach(() => configure());

const configure = (changes = {}, ...others) =>
  auth.apply({ providers: [{ ...slapd.provider('operations/kerberos.md'), ...changes }, ...others] }, { prune: true });
const newTicket = () => kdc.logOn(slapd.addPerson().uid);
const claimsOf = async ({ visitor }) => decodeJwt((await visitor.tokens('nobody')).access_token);
const reasons = async () =>
  (await auth.installation.db.query("select details ->> 'reason' as why from audit_events"))
    .map(({ why }) => why)
    .join();

describe('a ticket', () => {
  test("continues a client's request as the directory's account, with the manual's setup", async () => {
    const { uid } = slapd.addPerson();
    const request = codeRequest(auth, { scope: 'openid contacts:write' });
    const { url } = await new Visitor(auth).open(request.path);
    const reply = await kdc.negotiate(auth, kdc.logOn(uid), { path: url.pathname + url.search });
    expect(reply).toMatchObject({ status: 303, challenge: expect.stringMatching(/^Negotiate \S+/) });
    const { params } = await (await reply.visitor.open(reply.location)).press('Allow');
    const { sub } = decodeJwt((await auth.signIn(uid)).body.access_token);
    expect(decodeJwt((await request.redeem(params.code)).body.access_token)).toMatchObject({
      sub,
      roles: ['Editor'],
      amr: ['wia'],
    });
  });

  test('does not let whoever is at the keyboard add a first factor, and the password does', async () => {
    const { uid } = slapd.addPerson();
    const { visitor } = await kdc.negotiate(auth, kdc.logOn(uid));
    const page = await visitor.open('/account/second-factor');
    expect(page).toMatchObject({ heading: 'Sign in', status: 200, params: { fresh: 'yes' } });
    expect((await page.signIn(uid)).heading).toBe('Set up two-factor authentication');
  });

  test('with one name in two realms is two people, and needs a directory for its realm', async () => {
    const base = `ou=others,${SUFFIX}`;
    const { uid } = slapd.addPerson();
    slapd.addPerson({ uid }, { base, editor: false });
    const [here, there] = [kdc.logOn(uid), kdc.logOn(uid, OTHER_REALM)];
    expect(await kdc.negotiate(auth, there)).toMatchObject(FORM);
    await expect.poll(reasons).toContain('no directory has the Kerberos realm');

    await configure({}, { ...slapd.provider(), name: 'other', user_base: base, kerberos_realm: OTHER_REALM });
    const [first, second] = [
      await claimsOf(await kdc.negotiate(auth, here)),
      await claimsOf(await kdc.negotiate(auth, there)),
    ];
    expect(first.sub).not.toBe(second.sub);
    expect([first.roles, second.roles ?? []]).toEqual([['Editor'], []]);
  });

  test('is not that of a person whose name only resembles it', async () => {
    const { uid } = slapd.addPerson();
    for (const name of [uid.toUpperCase(), `${uid}/admin`, `${uid} `])
      expect(await kdc.negotiate(auth, kdc.logOn(name))).toMatchObject({ ...FORM, sent: expect.any(String) });
    expect((await kdc.negotiate(auth, kdc.logOn(uid))).status).toBe(303);
  });

  test('is of no use once the account is disabled or gone', async () => {
    const { uid, dn } = slapd.addPerson();
    const ticket = kdc.logOn(uid);
    const { refresh_token } = await (await kdc.negotiate(auth, ticket)).visitor.tokens('nobody');
    slapd.set(dn, 'pwdAccountLockedTime', '000001010000Z');
    expect(await kdc.negotiate(auth, ticket)).toMatchObject(FORM);
    slapd.remove(dn);
    expect(await kdc.negotiate(auth, ticket)).toMatchObject(FORM);
    expect((await auth.refresh(refresh_token, {}, 'web')).status).toBe(400);
  });

  test('cannot be replayed, or be for another service', async () => {
    const ticket = newTicket();
    const { status, sent } = await kdc.negotiate(auth, ticket);
    expect(status).toBe(303);
    expect((await new Visitor(auth, { authorization: sent }).open('/sign-in')).status).toBe(401);
    await expect.poll(reasons).toContain('replay');
    expect(await kdc.negotiate(auth, ticket, { args: ['--service-name', 'other'] })).toMatchObject({
      ...FORM,
      sent: expect.any(String),
    });
  });

  test('does not stand in for a second factor', async () => {
    await configure({ roles: [{ role: 'Administrator' }] });
    const { visitor } = await kdc.negotiate(auth, newTicket());
    expect((await visitor.open(codeRequest(auth).path)).has('Turn on')).toBe(true);
  });

  test('is not asked for when the client wants a new sign-in', async () => {
    const { url } = await new Visitor(auth).open(codeRequest(auth, { prompt: 'login' }).path);
    expect(await kdc.negotiate(auth, newTicket(), { path: url.pathname + url.search })).toMatchObject({
      ...FORM,
      status: 200,
      challenge: undefined,
    });
  });

  test('gets 503 with the form while the directory is down', async () => {
    await configure({ url: `ldaps://127.0.0.1:${await freePort()}` });
    expect(await kdc.negotiate(auth, newTicket())).toMatchObject({ status: 503, body: FORM.body });
  });
});

describe('without a ticket', () => {
  const ntlm = Buffer.concat([Buffer.from('NTLMSSP\0\x01\0\0\0\x07\x82\x08\0', 'latin1'), Buffer.alloc(16)]);
  // RFC 4178's NegTokenInit, with NTLM as its only mechanism.
  const wrapped = Buffer.concat([
    Buffer.from('604006062b0601050502a0363034a00e300c060a2b06010401823702020aa2220420', 'hex'),
    ntlm,
  ]);

  test.each([
    ['nothing', undefined],
    ['NTLM under Negotiate', `Negotiate ${ntlm.toString('base64')}`],
    ['NTLM inside SPNEGO', `Negotiate ${wrapped.toString('base64')}`],
    ['NTLM', `NTLM ${ntlm.toString('base64')}`],
    ['a token that is cut short', 'Negotiate YII'],
    ['a large token that is none', `Negotiate ${'A'.repeat(48_000)}`],
  ])('%s gets 401 and a form that works', async (_, authorization) => {
    const page = await new Visitor(auth, authorization ? { authorization } : {}).open('/sign-in');
    expect(page).toMatchObject({ status: 401, headers: { 'www-authenticate': 'Negotiate' } });
    expect((await page.signIn(slapd.addPerson().uid)).url.pathname).toBe('/account');
  });

  test('Chromium shows the form', async ({ onTestFinished }) => {
    const browser = await launchBrowser('chromium');
    onTestFinished(() => browser.close());
    const { page } = await openPage(browser);
    expect((await page.goto(`${auth.url}/sign-in`)).status()).toBe(401);
    expect(await page.getByLabel('Password').isVisible()).toBe(true);
  });

  test('nothing is asked for until a directory has a realm', async () => {
    await auth.apply({ providers: [slapd.provider()] });
    expect((await new Visitor(auth).open('/sign-in')).status).toBe(200);
  });
});

describe('mistakes', () => {
  test('one realm cannot have two directories', async () => {
    const providers = [{ ...slapd.provider(), name: 'other', kerberos_realm: REALM }];
    await expect(auth.apply({ providers })).rejects.toThrow('cannot both have the realm');
  });

  test.each([
    [{ NODE_PATH: undefined }, 'needs the package kerberos'],
    [{ KEYTURN_KERBEROS_KEYTAB: '/nonexistent.keytab' }, 'must be a readable keytab'],
    [{ KEYTURN_KERBEROS_SERVICE: 'HTTP@id.example' }, 'with a key for HTTP@id.example'],
  ])('%j stops start-up', async (settings, message) => {
    const env = { ...auth.env, KEYTURN_PORT: '0', NODE_PATH: process.env.NODE_PATH, ...settings };
    const { code, stdout, stderr } = await keyturn(['serve'], env);
    expect([code, stdout + stderr]).toEqual([1, expect.stringContaining(message)]);
  });
});
