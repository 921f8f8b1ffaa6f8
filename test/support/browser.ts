import axe from 'axe-core';
import { type Browser, type BrowserContextOptions, chromium, type Page } from 'playwright-core';
import { onTestFinished } from 'vitest';
import { programPath } from '../../bench/src/programs.js';

/**
 * Debian's Chromium, for a whole file, which closes it. The headless shell has the same engine and network stack, and
 * opens a profile in a third of the time. Passkeys and Kerberos need the whole browser, `chromium`.
 */
export function launchBrowser(program = 'chromium-headless-shell') {
  return chromium.launch({ executablePath: programPath(program) });
}

/**
 * A tab in a fresh profile, until the end of the test; `page.context().newPage()` opens another. `problems` collects
 * the uncaught errors and Content-Security-Policy violations of all its tabs.
 */
export async function openPage(browser: Browser, options: BrowserContextOptions = {}) {
  const context = await browser.newContext(options);
  onTestFinished(() => context.close());
  context.setDefaultTimeout(30_000);
  const problems: string[] = [];
  context.on('weberror', (error) => problems.push(error.error().message));
  context.on('console', (message) => {
    if (/Content.Security.Policy/i.test(message.text())) problems.push(message.text());
  });
  return { page: await context.newPage(), problems };
}

/** What axe-core finds wrong with the page as it stands, one line for each element. Needs JavaScript to be on. */
export async function accessibilityViolations(page: Page) {
  // Evaluated, since the page's policy would refuse a script element.
  await page.evaluate(axe.source);
  const { violations } = await page.evaluate<axe.AxeResults>('axe.run({ preload: false })');
  return violations.flatMap(({ id, nodes }) => nodes.map((node) => `${id}: ${node.html} ${node.failureSummary}`));
}

/** The second click comes when the server has acted on the first, and before the browser has its answer. */
export async function doubleClick(page: Page, name: string) {
  const { x, y } = await page.getByRole('button', { name, exact: true }).boundingBox();
  const click = (clickCount: number) => page.mouse.click(x + 10, y + 10, { clickCount });
  const cdp = await page.context().newCDPSession(page);
  await cdp.send('Fetch.enable', { patterns: [{ requestStage: 'Response' }] });
  const held = new Promise((resolve) => cdp.once('Fetch.requestPaused', resolve));
  await click(1);
  await held;
  await click(2);
  await cdp.send('Fetch.disable');
}
