// What a person in a browser meets: many tabs, a role that comes late, and pages in place of JSON.

import { parse } from 'node-html-parser';
import { describe, expect, test } from 'vitest';
import { frameworks } from '../../support/frameworks.js';
import { advance, sendJson } from '../../support/issuer.js';
import { APP, startApp, startProvider, Visitor } from '../../support/sign-in.js';

const PAGE = { headers: { 'sec-fetch-mode': 'navigate' } };
const RELOAD = { headers: { ...PAGE.headers, 'cache-control': 'max-age=0' } };
const form = (headers) => ({ method: 'POST', headers: { ...PAGE.headers, ...headers } });
const refreshes = (provider) => provider.requests.token.filter((sent) => sent.refresh_token).length;
const targetOf = (address, base = APP) => new URL(address, base).href.slice(APP.length);

function read({ status, headers, body }) {
  expect(headers['content-type']).toBe('text/html; charset=utf-8');
  const page = parse(body);
  return {
    status,
    text: page.querySelector('main').text,
    links: Object.fromEntries(page.querySelectorAll('a').map((link) => [link.text, link.getAttribute('href')])),
    signOut: page.querySelector('form')?.getAttribute('action'),
  };
}

describe.each(frameworks)('$name', (framework) => {
  async function start(options) {
    const provider = await startProvider();
    const app = await startApp(framework, provider, { maxStaleness: 86_400, ...options });
    return { provider, app, visitor: new Visitor(app) };
  }

  async function lackingTheScope() {
    const started = await start();
    started.provider.claims = { scope: 'other', name: 'Zoë <b>', preferred_username: 'zoe' };
    await started.visitor.signIn(started.provider);
    return started;
  }

  test.each([
    ['oldest', (tabs) => tabs],
    ['newest', (tabs) => tabs.toReversed()],
  ])('nine waiting tabs each reach their page, the %s first', async (_, order) => {
    const { provider, visitor } = await start();
    const tabs = [];
    for (let tab = 0; tab < 9; tab++)
      tabs.push([`${APP}/tab/${tab}`, (await visitor.send(`/auth/sign-in?return_to=/tab/${tab}`)).location]);
    for (const [page, atIssuer] of order(tabs)) {
      let { location } = await visitor.send(provider.approve(atIssuer));
      if (location.startsWith(provider.url)) ({ location } = await visitor.send(provider.approve(location)));
      expect([location, await visitor.status()]).toEqual([page, 200]);
    }
  });

  test('a sign-in that fails offers another for the same page, and never loops', async () => {
    const { provider, app, visitor } = await start();
    const again = (reply) => new URL(read(reply).links['Sign in again'], APP).searchParams.get('return_to');
    const callback = provider.approve((await visitor.send('/auth/sign-in?return_to=/notes')).location);
    expect(again(await new Visitor(app).send(callback))).toBe(`${APP}/notes`);
    const denied = await visitor.signIn(provider, '?return_to=/notes', { error: 'access_denied' });
    expect([again(denied), read(denied).signOut]).toEqual([`${APP}/notes`, expect.stringMatching(/^sign-out\?/)]);
  });

  test.each(['/shop', '/shop?a=1', '/shop/', '/shop/shopping'])(
    '%s below a path comes back to itself',
    async (path) => {
      const { provider, visitor } = await start({ signIn: { url: `${APP}/shop` } });
      const query = `?${new URLSearchParams({ return_to: APP + path })}`;
      expect((await visitor.signIn(provider, query)).location).toBe(APP + path);
    },
  );

  test('someone who is refused sees who they are and what they lack, and the next user gets the same page', async () => {
    const { provider, visitor } = await lackingTheScope();
    const page = read(await visitor.send('/api/thing?a=1', PAGE));
    expect(page).toMatchObject({
      status: 403,
      text: expect.stringMatching(/as Zoë <b> \(zoe\).*the permission read\./),
    });
    expect(Object.keys(page.links)).toEqual(['Try again', 'Sign in again', 'Start page']);
    await visitor.send(targetOf(page.signOut), form({ origin: APP }));
    expect((await visitor.signIn(provider)).location).toBe(`${APP}/api/thing?a=1`);
    expect((await visitor.signIn(provider)).location).toBe(`${APP}/`);
  });

  test('someone who is given what they lack gets in at once, and keeps it', async () => {
    const { provider, visitor } = await lackingTheScope();
    for (let attempt = 0; attempt < 5; attempt++) expect(await visitor.status('/api/thing', PAGE)).toBe(403);
    provider.claims = {};
    expect([await visitor.status('/api/thing', PAGE), await visitor.status(), refreshes(provider)]).toEqual([
      200, 200, 6,
    ]);
  });

  test("a reload brings a new role to an app's own checks, and goes on without the issuer", async () => {
    const { provider, visitor } = await start();
    await visitor.signIn(provider);
    provider.claims = { roles: ['Editor'] };
    // Browsers mark the redirects after a form or a reload in the same way.
    expect((await visitor.send('/api/thing', RELOAD)).set).toEqual([]);
    advance(11);
    expect((await visitor.send('/api/thing', PAGE)).body.roles).toEqual([]);
    expect((await visitor.send('/api/thing', RELOAD)).body.roles).toEqual(['Editor']);
    expect((await visitor.send('/api/thing', RELOAD)).set).toEqual([]);
    advance(11);
    provider.override.token = (res) => sendJson(res, {}, 503);
    for (let attempt = 0; attempt < 3; attempt++) expect(await visitor.status('/api/thing', RELOAD)).toBe(200);
    expect(refreshes(provider)).toBe(2);
  });

  test('a refusal just as the token expires leaves the browser the newest cookie', async () => {
    const { provider, visitor } = await lackingTheScope();
    advance(700);
    expect([await visitor.status('/api/thing', PAGE), refreshes(provider)]).toEqual([403, 1]);
    provider.claims = {};
    advance(700);
    expect(await visitor.status('/api/thing', { app: await startApp(framework, provider) })).toBe(200);
  });

  test('a sign-in that the issuer has given up on starts again, once', async () => {
    const { provider, visitor } = await start();
    const { location } = await visitor.send('/auth/sign-in?return_to=/notes');
    advance(4_000);
    const GIVEN_UP = { code: undefined, error: 'interaction_required' };
    const again = (await visitor.send(provider.approve(location, GIVEN_UP))).location;
    expect(await visitor.copy().status(provider.approve(again, GIVEN_UP))).toBe(400);
    expect((await visitor.send(provider.approve(again))).location).toBe(`${APP}/notes`);
  });

  test('refused scripts ask the issuer only now and then', async () => {
    const { provider, visitor } = await lackingTheScope();
    advance(11);
    for (let attempt = 0; attempt < 5; attempt++) expect((await visitor.send()).body.error).toBe('insufficient_scope');
    provider.claims = {};
    advance(11);
    expect([await visitor.status(), refreshes(provider)]).toEqual([200, 2]);
  });

  test('refused tabs that all carry one old cookie do not end the sign-in', async () => {
    const { provider, visitor } = await lackingTheScope();
    const tabs = Array.from({ length: 8 }, () => visitor.copy());
    for (const tab of tabs) expect(await tab.status('/api/thing', PAGE)).toBe(403);
    provider.claims = {};
    expect(await tabs.at(-1).status('/api/thing', PAGE)).toBe(200);
  });

  test('while the issuer is down, a browser is not sent there, and can finish its sign-out later', async () => {
    const { provider, visitor } = await start();
    await visitor.signIn(provider);
    provider.override = { metadata: (res) => res.destroy(), revocation: (res) => res.destroy() };
    const { signOut } = read(await visitor.send('/auth/sign-out', form({ origin: APP })));
    const page = read(await visitor.send('/auth/sign-in?return_to=/notes', PAGE));
    expect([page.status, page.links['Sign in again']]).toEqual([503, expect.stringContaining('notes')]);
    provider.override = {};
    const { location } = await visitor.send(targetOf(signOut, `${APP}/auth/`), form({ origin: APP }));
    expect(location).toContain(`${provider.url}/logout`);
  });

  test('a refused form and an outage get a page with a way on, and a program still gets JSON', async () => {
    const { provider, visitor } = await start();
    const unsigned = read(await visitor.send('/api/thing', form({ origin: APP, referer: `${APP}/edit` })));
    expect(unsigned).toMatchObject({ status: 401, text: expect.stringContaining('The form was not accepted') });
    expect((await visitor.signIn(provider, new URL(unsigned.links['Sign in']).search)).location).toBe(`${APP}/edit`);
    const foreign = read(await visitor.send('/api/thing', form({ origin: 'https://other.example' })));
    expect(foreign).toMatchObject({ status: 403, links: { 'Start page': `${APP}/` } });

    advance(700);
    provider.override.token = (res) => sendJson(res, {}, 503);
    expect(read(await visitor.send('/api/thing', PAGE))).toMatchObject({ status: 503, links: { 'Try again': '' } });
    const java = { accept: 'text/html, image/gif, image/jpeg, */*; q=.2', authorization: 'Bearer x' };
    expect((await visitor.send('/api/thing', { headers: java })).body).toMatchObject({ error: 'invalid_token' });
  });
});
