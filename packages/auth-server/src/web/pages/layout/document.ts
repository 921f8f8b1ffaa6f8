import { createHash } from 'node:crypto';
import { html, Markup } from '@keyturn/shared/service';
import { endpointUrl, PATHS } from '../../../platform/paths.js';
import type { Brand } from '../../../platform/settings/brand.js';
import type { View } from '../page.js';
import { COMMON_SCRIPT } from './script.js';
import { styleSheet } from './style.js';

export type HtmlDocument = { text: string; contentSecurityPolicy: string };

export function documentRenderer(issuer: string, brand: Brand): (view: View) => HtmlDocument {
  const common = styleSheet(brand.color);
  const logo = endpointUrl(issuer, PATHS.logo);
  // No form-action: Chromium applies it to every redirect after a form, and those of a client cannot be listed.
  const policy = `default-src 'none'; img-src 'self' data:; base-uri 'none'; frame-ancestors 'none'`;

  return ({ title, content, wide, style = '', script = '' }) => ({
    contentSecurityPolicy: `${policy}; style-src ${hashSource(common + style)}; script-src ${hashSource(COMMON_SCRIPT + script)}`,
    text: html`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="robots" content="noindex">
<title>${title} · ${brand.name}</title>
<link rel="icon" href="${logo}">
<style>${new Markup(common + style)}</style>
</head>
<body${wide && html` class="wide"`}>
<header><img src="${logo}" alt=""><span>${brand.name}</span></header>
<main${!wide && html` class="card"`}>${content}</main>
<script>${new Markup(COMMON_SCRIPT + script)}</script>
</body>
</html>
`.text,
  });
}

function hashSource(text: string): string {
  return `'sha256-${createHash('sha256').update(text).digest('base64')}'`;
}
