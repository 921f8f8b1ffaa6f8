import { html, type Markup } from '@keyturn/shared/service';
import type { Finding } from '../../operations/doctor/finding.js';
import { type Item, tag } from './parts.js';

export const STILL_CHECKING = 'A check is still waiting for another server. Reload this page in a moment.';

export function findingItem({ check, status, message, fix }: Finding): Item {
  return {
    title: html`${tag(check, status === 'failed' ? 'off' : status === 'ok' ? 'good' : 'warn')} ${withCode(message)}`,
    detail: fix && withCode(fix),
  };
}

/** The doctor writes commands between backticks. */
function withCode(text: string): Markup {
  return html`${text.split('`').map((part, index) => (index % 2 === 1 ? html`<code>${part}</code>` : part))}`;
}
