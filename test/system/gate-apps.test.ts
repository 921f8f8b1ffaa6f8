// The manual's recipes in Chromium, in front of other people's apps.

import { createHash, randomBytes } from 'node:crypto';
import { chownSync, copyFileSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Browser } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { programPath } from '../../bench/src/programs.js';
import { users } from '../../packages/auth-server/src/operations/entries/users.js';
import { AuthServer, PASSWORD, TESTER } from '../support/auth-server.js';
import { accessibilityViolations, launchBrowser, openPage } from '../support/browser.js';
import { Certificates } from '../support/certificates.js';
import { GUIDE, MODES, startFront, submitPassword } from '../support/gate-recipes.js';
import { blocksOf } from '../support/manual.js';
import { environment, freePort, Process, repository, run, temporaryFolder } from '../support/processes.js';
import { newUser } from '../support/visitor.js';

const certificates = new Certificates();
const giteaFolder = mkdtempSync(join(tmpdir(), 'keyturn-gitea-'));
const upload = join(certificates.folder, 'upload.bin');
const UPLOADED = randomBytes(20 * 1024 * 1024);
const ports = { django: await freePort(), socket: await freePort(), gitea: await freePort() };
let auth: AuthServer;
let browser: Browser;
const apps: Process[] = [];

function prepareGitea() {
  const own = `RUN_USER = ${process.getuid() === 0 ? 'nobody' : (process.env.USER ?? '')}
[server]\nHTTP_ADDR = 127.0.0.1\nHTTP_PORT = ${ports.gitea}\nDISABLE_SSH = true\nOFFLINE_MODE = true\nPUBLIC_URL_DETECTION = auto
[database]\nDB_TYPE = sqlite3\n[cron.update_checker]\nENABLED = false\n[actions]\nENABLED = false\n`;
  const file = join(giteaFolder, 'app.ini');
  writeFileSync(file, `${own}${blocksOf(GUIDE, 'ini')[0]}INSTALL_LOCK = true\n`);
  // It refuses to run as root, and another user may not be able to reach this repository.
  const user = process.getuid() === 0 && { uid: 65_534, gid: 65_534 };
  const program = join(giteaFolder, 'gitea');
  copyFileSync(programPath('gitea'), program);
  if (user) for (const path of [giteaFolder, file]) chownSync(path, user.uid, user.gid);
  const env = environment({ HOME: giteaFolder, GITEA_WORK_DIR: giteaFolder, USER: user ? 'nobody' : process.env.USER });
  return { program, file, options: { cwd: giteaFolder, env, ...user } };
}
const gitea = prepareGitea();

beforeAll(async () => {
  writeFileSync(upload, UPLOADED);
  const echo = ['sh', '-c', 'echo "Hello, $HTTP_REMOTE_USER"; exec cat'];
  apps.push(
    new Process('/usr/bin/python3', ['-u', join(repository, 'test/support/django_site.py'), String(ports.django)]),
    new Process(programPath('websocketd'), [
      `--port=${ports.socket}`,
      '--address=127.0.0.1',
      '--sameorigin',
      '--devconsole',
      ...echo,
    ]),
    new Process(gitea.program, ['web', '--config', gitea.file], gitea.options),
  );
  [auth, browser] = await Promise.all([AuthServer.start({ setup: {} }), launchBrowser()]);
  for (const port of Object.values(ports))
    await vi
      .waitFor(() => fetch(`http://127.0.0.1:${port}`), { timeout: 60_000 })
      .catch(() => {
        throw new Error(`An app has not started:\n${apps.map(({ stdout, stderr }) => stdout + stderr).join('\n')}`);
      });
});
afterAll(async () => {
  await Promise.all([auth?.close(), browser?.close(), ...apps.map((app) => app.interrupt('SIGKILL'))]);
  certificates.close();
  rmSync(giteaFolder, { recursive: true, force: true });
});

async function signedIn(mode, options, path = '/', fields = {}) {
  const front = await startFront(mode, { auth, certificates, ...options });
  onTestFinished(async () => expect(await front.close()).toBe(0));
  const username = await newUser(auth, fields);
  const { page } = await openPage(browser, { ignoreHTTPSErrors: true });
  await page.goto(front.url + path);
  await submitPassword(page, username);
  await page.waitForURL(front.url + path);
  return { ...front, page, username };
}

/** Opens a WebSocket from the page, and gives its first message. */
const connect = (page) =>
  page.evaluate(
    () =>
      new Promise((resolve, reject) => {
        window.socket = new WebSocket(location.origin.replace('http', 'ws'));
        Object.assign(window.socket, { onmessage: ({ data }) => resolve(data), onerror: reject });
      }),
  );
const echoOf = (page, text: string) =>
  page.evaluate(
    (sent) =>
      new Promise((resolve) => {
        if (window.socket.readyState !== WebSocket.OPEN) return resolve('closed');
        Object.assign(window.socket, { onmessage: ({ data }) => resolve(data), onclose: () => resolve('closed') }).send(
          sent,
        );
      }),
    text,
  );

describe.each(MODES)('the gate $name', (mode) => {
  test("takes Django's form with 20 MB", async () => {
    const { page, url, username } = await signedIn(mode, { appPort: ports.django }, '/upload');
    await page.locator('[type=file]').setInputFiles(upload);
    await page.getByRole('button', { name: 'Upload' }).click();
    const digest = createHash('sha256').update(UPLOADED).digest('hex');
    expect(await page.locator('#result').innerText()).toBe(`${username} ${url}/upload ${digest}`);

    await page.goto(`${url}/upload`);
    await page.context().clearCookies({ name: /keyturn-gate/ });
    await page.locator('[type=file]').setInputFiles(upload);
    await page.getByRole('button', { name: 'Upload' }).click();
    await page.getByRole('heading', { name: 'The form was not accepted' }).waitFor();
    await page.getByRole('link', { name: 'Sign in' }).click();
    await page.getByRole('button', { name: 'Upload' }).waitFor();
  });

  test("passes websocketd's WebSocket, also a quiet one", async () => {
    const { page, username } = await signedIn(mode, { appPort: ports.socket, clockRate: 10 });
    expect(await connect(page)).toBe(`Hello, ${username}`);
    // Past the minute after which nginx would give up by default.
    if (mode.proxy === 'nginx') await page.waitForTimeout(6_500);
    expect(await echoOf(page, 'still here')).toBe('still here');
    if (!mode.isReverseProxy) return;
    await users.update(auth.installation, TESTER, username, { disabled: true });
    await expect.poll(() => echoOf(page, 'and now')).toBe('closed');
  });

  test('signs its user in to Gitea, which takes their form', async () => {
    const { page, url, username } = await signedIn(mode, { appPort: ports.gitea }, '/repo/create');
    await page.locator('#repo_name').fill('notes');
    await page.getByRole('button', { name: 'Create Repository' }).click();
    await page.waitForURL(`${url}/${username}/notes`);
  });

  test('shows a page with a way on while the app is down', async () => {
    const { page } = await signedIn(mode, { appPort: await freePort() });
    const [response] = await Promise.all([
      page.waitForNavigation(),
      page.getByRole('link', { name: 'Try again' }).click(),
    ]);
    expect([response.status(), await page.locator('h1').innerText()]).toEqual([
      502,
      'This page is not available right now',
    ]);
    expect(await accessibilityViolations(page)).toEqual([]);
  });
});

test("one gate serves two apps by the manual's rules, and leaves Gitea its own tokens", async () => {
  const rules = blocksOf(GUIDE, 'yaml', { 8080: ports.socket, 3000: ports.gitea })[2].replaceAll(
    '.example',
    '.localhost',
  );
  const options = { appPort: await freePort(), rules, hosts: ['dashboard.localhost', 'git.localhost'] };
  const { page, urls, username } = await signedIn(MODES[0], options, '/', { groups: ['staff'] });
  expect(await connect(page)).toBe(`Hello, ${username}`);
  await page.goto(`${urls[1]}/user/settings`);
  expect(await page.locator('#username').inputValue()).toBe(username);
  const refusal = await page.evaluate(async () =>
    (await fetch('/api/v1/user', { headers: { authorization: 'token its-own' } })).json(),
  );
  expect(refusal).toHaveProperty('url', expect.stringContaining('/api/swagger'));

  await page.goto(`${urls[1]}/repo/create`);
  await page.locator('#repo_name').fill('code');
  // The form must outlast Gitea's session.
  await page.waitForTimeout(2_500);
  await page.getByRole('button', { name: 'Create Repository' }).click();
  await page.waitForURL(`${urls[1]}/${username}/code`);
  const token = await run(
    gitea.program,
    ['--config', gitea.file, 'admin', 'user', 'generate-access-token', '--raw', '-u', username],
    gitea.options,
  );
  const cwd = temporaryFolder();
  const git = (...args) =>
    run('git', ['-c', 'user.name=A', '-c', 'user.email=a@example.com', ...args], {
      cwd,
      env: { PATH: process.env.PATH, GIT_SSL_NO_VERIFY: 'true', GIT_TERMINAL_PROMPT: '0' },
    });
  const remote = `${urls[1]}/${username}/code.git`;
  await expect(git('ls-remote', remote)).rejects.toThrow('Username');
  await git('clone', remote.replace('//', `//${username}:${token.trim().split('\n').at(-1)}@`), '.');
  await git('commit', '--allow-empty', '--message', 'First');
  await git('push', 'origin', 'HEAD:main');
  expect(await git('ls-remote', 'origin')).toContain('refs/heads/main');
});

test("someone whose name Gitea refuses does not get its last user's session", async () => {
  const { page, url, username } = await signedIn(MODES[0], { appPort: ports.gitea }, '/user/settings');
  expect(await page.locator('#username').inputValue()).toBe(username);
  await page.goto(`${url}/_gate/sign-out`);
  await page.getByRole('button', { name: 'Sign out' }).click();
  await auth.apply({ users: [{ username: 'zoë', password: PASSWORD }] });
  // As long as it takes to type.
  await page.waitForTimeout(2_000);
  await submitPassword(page, 'zoë');
  await page.waitForURL(`${url}/**`);
  await page.goto(`${url}/user/settings`);
  expect(await page.content()).not.toContain(username);
});
