import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { renderToString } from 'preact-render-to-string';
import { packageFile } from '../../../platform/package-files.js';
import { endpointUrl, PATHS } from '../../../platform/paths.js';
import type { Brand } from '../../../platform/settings/brand.js';
import type { View } from '../page.js';
import { Issuer } from './components.js';
import { styleSheet } from './style.js';

type HtmlDocument = { text: string; contentSecurityPolicy: string };

/** The build's bundle of `web/browser/NAME.ts`, for a view's `script`. Call it as a module loads, never for a request. */
export function browserScript(name: string): string {
  return readFileSync(packageFile(`packages/auth-server/dist/web/browser/${name}.js`), 'utf8');
}

const EVERY_PAGE_SCRIPT = browserScript('every-page');

// No form-action: Chromium applies it to every redirect after a form, and those of a client cannot be listed.
const POLICY = `default-src 'none'; img-src 'self' data:; base-uri 'none'; frame-ancestors 'none'`;

export function documentRenderer(issuer: string, brand: Brand): (view: View) => HtmlDocument {
  const commonStyle = styleSheet(brand.color);
  const logo = endpointUrl(issuer, PATHS.logo);

  return (view) => {
    const style = commonStyle + (view.style ?? '');
    const script = EVERY_PAGE_SCRIPT + (view.script ?? '');
    const document = (
      <html lang="en">
        <head>
          <meta charset="utf-8" />
          <meta name="viewport" content="width=device-width, initial-scale=1" />
          <meta name="robots" content="noindex" />
          <title>{`${view.title} · ${brand.name}`}</title>
          <link rel="icon" href={logo} />
          <style dangerouslySetInnerHTML={{ __html: style }} />
        </head>
        <body class={view.wide ? 'wide' : undefined}>
          <header>
            <img src={logo} alt="" />
            <span>{brand.name}</span>
          </header>
          <main class={view.wide ? undefined : 'card'}>
            <Issuer.Provider value={issuer}>{view.content}</Issuer.Provider>
          </main>
          <script dangerouslySetInnerHTML={{ __html: script }} />
        </body>
      </html>
    );
    const connect = view.fetches ? "; connect-src 'self'" : '';
    return {
      text: `<!doctype html>\n${renderToString(document)}\n`,
      contentSecurityPolicy: `${POLICY}${connect}; style-src ${hashSource(style)}; script-src ${hashSource(script)}`,
    };
  };
}

function hashSource(text: string): string {
  return `'sha256-${createHash('sha256').update(text).digest('base64')}'`;
}
