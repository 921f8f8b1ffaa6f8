import { html } from '@keyturn/shared/service';
import { PATHS } from '../../../platform/paths.js';
import type { Forms } from '../forms.js';
import { messageView } from '../layout/parts.js';
import type { View } from '../page.js';

export function spentLinkView(forms: Forms, advice: string): View {
  const button = html`<a class="button" href="${forms.url(PATHS.signIn)}">Sign in</a>`;
  const text = `It has expired, was already used, or a newer one has replaced it. ${advice}`;
  return { ...messageView('This link no longer works', text, button), status: 400 };
}
