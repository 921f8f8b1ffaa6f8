import type { Passkey } from '../../../model/users/passkeys.js';
import { PATHS } from '../../../platform/paths.js';
import { ConfirmationForm, messageView, Name, SubmitOrCancel } from '../layout/components.js';
import type { Content, FormState, View } from '../page.js';

/** What a user is asked before a change that cannot be undone. `yes` is the button's label. */
export type Question = { title: string; effect: Content; yes: string; isLastFactor?: boolean };

export function effectsOf({ isLastFactor }: Question): string[] {
  return isLastFactor ? ['last-factor'] : [];
}

export function questionView(formState: FormState, action: string, question: Question): View {
  const { title, effect, yes } = question;
  return messageView(
    title,
    effect,
    <ConfirmationForm state={formState} action={action} effects={effectsOf(question)}>
      <SubmitOrCancel label={yes} cancelTo={PATHS.account} />
    </ConfirmationForm>,
  );
}

const LAST_FACTOR_GOES =
  'Two-factor authentication is then off, your recovery codes stop working, and you are signed out everywhere else.';

export const RENEW_CODES_QUESTION: Question = {
  title: 'Get new recovery codes?',
  effect: 'The codes that you have now stop working. The new ones are shown only once.',
  yes: 'Get new codes',
};

export const REMOVE_PASSWORD_QUESTION: Question = {
  title: 'Remove your password?',
  effect:
    'You then sign in with a passkey, and you are signed out everywhere else. A recovery code will sign you in by itself, so keep yours safe.',
  yes: 'Remove password',
};

export function turnOffAppQuestion({ isLastFactor }: { isLastFactor: boolean }): Question {
  return {
    title: 'Turn off your authenticator app?',
    effect: isLastFactor
      ? LAST_FACTOR_GOES
      : 'Its codes stop working, and you are signed out everywhere else. Your passkeys and recovery codes stay.',
    yes: 'Turn off',
    isLastFactor,
  };
}

export function removePasskeyQuestion({
  passkey,
  isLastFactor,
}: {
  passkey: Passkey;
  isLastFactor: boolean;
}): Question {
  return {
    title: 'Remove this passkey?',
    effect: (
      <>
        <Name>{passkey.name}</Name> stops working here, and the sign-ins that it made end.{' '}
        {isLastFactor && LAST_FACTOR_GOES}
      </>
    ),
    yes: 'Remove',
    isLastFactor,
  };
}
