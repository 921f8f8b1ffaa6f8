import { html } from '@keyturn/shared/service';
import type { User } from '../../model/users/store.js';
import { PATHS } from '../../platform/paths.js';
import type { Forms } from './forms.js';
import { copyButton, messageView } from './layout/parts.js';
import type { View } from './page.js';

export function recoveryCodesView(forms: Forms, user: User, codes: string[], next: string): View {
  const text = `Recovery codes for ${user.definition.username} at ${forms.url(PATHS.account)}\n\n${codes.join('\n')}\n`;
  const file = `data:text/plain;charset=utf-8;base64,${Buffer.from(text).toString('base64')}`;
  return messageView(
    'Save your recovery codes',
    'If you lose your phone or passkey, each code stands in for it once. Keep them somewhere safe: they are not shown again, and earlier codes no longer work.',
    html`<ul class="codes well">${codes.map((code) => html`<li><code>${code}</code></li>`)}</ul>
      <div class="choices">${copyButton(text, 'the codes')}<a class="button quiet" href="${file}" download="recovery-codes.txt">Download</a></div>
      <a class="button" href="${forms.url(next)}">Continue</a>`,
  );
}
