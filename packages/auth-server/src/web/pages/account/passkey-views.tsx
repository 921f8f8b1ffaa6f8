import type { VNode } from 'preact';
import type { Ceremony } from '../../../identity/passkeys/ceremonies.js';
import { MAX_PASSKEY_NAME_LENGTH, type Passkey } from '../../../model/users/passkeys.js';
import type { User } from '../../../model/users/store.js';
import { PATHS } from '../../../platform/paths.js';
import { Button, Field, Form, formView, Link, SubmitOrCancel } from '../layout/components.js';
import { type FormState, type View, withQuery } from '../page.js';
import { PasskeyControls, PasskeysNeedScript, withPasskeyScript } from '../passkey-form.js';

type NewPasskey = { user: User; name: string; next: string; ceremony: Ceremony };

export function addPasskeyView(formState: FormState, { user, name, next, ceremony }: NewPasskey): View {
  const [use, effect] = user.outside
    ? [
        'It confirms that it is you with your fingerprint, face, PIN or security key.',
        'From then on you need it at every sign-in.',
      ]
    : [
        'It signs you in with your fingerprint, face, PIN or security key.',
        'From then on your password alone is no longer enough.',
      ];
  const view = formView(
    'Add a passkey',
    user.hasSecondFactor ? use : `${use} ${effect} Adding it signs you out of other browsers and of all apps.`,
    formState.failure,
    <>
      <Form state={formState} action={PATHS.addPasskey} hidden={{ next }}>
        <PasskeyControls ceremony={ceremony} page={withQuery(PATHS.addPasskey, { next })}>
          <PasskeyNameField value={name} />
          <Button>Create a passkey</Button>
        </PasskeyControls>
      </Form>
      <PasskeysNeedScript />
      <p class="aside">
        <Link to={next}>Cancel</Link>
      </p>
    </>,
  );
  return withPasskeyScript(view);
}

export function renamePasskeyView(
  formState: FormState,
  action: string,
  { id, name }: Pick<Passkey, 'id' | 'name'>,
): View {
  return formView(
    'Rename a passkey',
    'Only you and your administrators see the name.',
    formState.failure,
    <Form state={formState} action={action} hidden={{ id }}>
      <PasskeyNameField value={name} />
      <SubmitOrCancel label="Rename" cancelTo={PATHS.account} />
    </Form>,
  );
}

function PasskeyNameField({ value }: { value: string }): VNode {
  return (
    <Field
      label="Name"
      name="name"
      autocomplete="off"
      value={value}
      hint='Something that tells it from your others, such as "Work laptop".'
      maxLength={MAX_PASSKEY_NAME_LENGTH}
    />
  );
}
