import { PATHS } from '../../../platform/paths.js';
import { ButtonLink, messageView } from '../layout/components.js';
import type { View } from '../page.js';

const AFTER_SPENT_LINK = {
  invitation: 'If you have accepted the invitation, sign in. Otherwise ask your administrator for a new one.',
  password:
    'If you have set your password, sign in. Otherwise get a new password reset link, under "Forgot password?" on the sign-in page.',
  email: 'You can ask for a new one on your account page.',
};

export function spentLinkView(purpose: keyof typeof AFTER_SPENT_LINK): View {
  const view = messageView(
    'This link no longer works',
    `It has expired, was already used, or a newer one has replaced it. ${AFTER_SPENT_LINK[purpose]}`,
    <ButtonLink to={PATHS.signIn}>Sign in</ButtonLink>,
  );
  return { ...view, status: 400 };
}
