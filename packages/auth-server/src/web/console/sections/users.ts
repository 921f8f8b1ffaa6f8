import { html, type Markup } from '@keyturn/shared/service';
import { displayName } from '../../../model/clients/definition.js';
import { endSession } from '../../../model/manage/sign-ins.js';
import { requireFound } from '../../../model/manage/users.js';
import type { Replica } from '../../../model/replica/replica.js';
import { sessionsOfUser } from '../../../model/sessions/store.js';
import { passkeysOfUsers } from '../../../model/users/passkeys.js';
import { findUser } from '../../../model/users/store.js';
import { appsOfUser, endAppAccess } from '../../../oauth/authorization/consents.js';
import { USERS } from '../../../operations/entries/kinds.js';
import { inviteNewUser } from '../../../operations/entries/user-access.js';
import { users } from '../../../operations/entries/users.js';
import { type Change, type Installation, makeChange } from '../../../platform/changes/change.js';
import { DAY } from '../../../platform/time.js';
import { browserName } from '../../pages/account/browser-name.js';
import { timeOf } from '../../pages/layout/parts.js';
import { type FormField, joinNames, splitNames, stringsOf, typed } from '../forms/field.js';
import { type FieldGroup, Form } from '../forms/form.js';
import { namePicker, parts, table } from '../forms/list-fields.js';
import { checkbox, text } from '../forms/simple-fields.js';
import type { ConsoleContext } from '../frame.js';
import { card, itemList, linkButton, tag } from '../parts.js';
import type { Section, Step } from './section.js';

const IDENTITY = [
  text('username', 'User name', { required: true }),
  text('name', 'Display name'),
  text('email', 'E-mail address'),
];

const verified = (off: false | null): FormField =>
  checkbox('email_verified', 'Address is verified', 'Some apps refuse a user whose address is not.', off);

const MEMBERSHIPS = [
  namePicker('roles', { name: 'roles', label: 'Roles', hint: 'What they may do. keyturn:admin opens this console.' }),
  namePicker('groups', { name: 'groups', label: 'Groups', hint: 'Where they belong.' }),
];

const PROFILE: FieldGroup = {
  fold: 'Profile and attributes',
  fields: [
    text('given_name', 'Given name'),
    text('family_name', 'Family name'),
    text('phone_number', 'Phone number'),
    checkbox('phone_number_verified', 'Number is verified'),
    table({
      name: 'attributes',
      label: 'Attributes',
      hint: 'Further facts that an app or API can ask for. Separate several values with commas.',
      columns: { name: 'Attribute', values: 'Values' },
      toRows: (value) =>
        Object.entries(value ?? {}).map(([name, values]) => ({ name, values: joinNames(stringsOf(values)) })),
      fromRows: (rows) => Object.fromEntries(rows.map(({ name = '', values = '' }) => [name, splitNames(values)])),
    }),
    parts(
      { name: 'address', label: 'Postal address' },
      {
        street_address: 'Street',
        postal_code: 'Postal code',
        locality: 'City',
        region: 'Region',
        country: 'Country',
        formatted: 'On one line',
      },
    ),
  ],
};

const NEW_FORM = new Form({ fields: [...IDENTITY, verified(null), ...MEMBERSHIPS] }, PROFILE);
const EDIT_FORM = new Form({ fields: [...IDENTITY, verified(false), ...MEMBERSHIPS] }, PROFILE);

const FILTERS = new Form({
  fields: [
    text('search', 'Name or address'),
    text('role', 'Role', { suggest: ({ roles }) => roles }),
    text('group', 'Group', { suggest: ({ groups }) => groups }),
  ],
});

const lifetime = (usual: string): Form =>
  new Form({ fields: [text('ttl', 'Lifetime', { hint: `How long the link works: ${usual} by default.` })] });

function endingStep(
  name: string,
  label: string,
  summary: string,
  end: (change: Change, userId: string, id: string) => Promise<void>,
): Step {
  return {
    name,
    label,
    summary,
    async run(installation, { actor }, entry, values) {
      await makeChange(installation, actor, async (change) =>
        end(change, requireFound(await findUser(change.tx, entry), entry).id, typed(values, 'id')),
      );
      return {};
    },
  };
}

export function userSection({ db, clock }: Installation, replica: Replica): Section {
  async function accessCards(context: ConsoleContext, entry: string, id: string): Promise<Markup> {
    const button = (step: string, label: string, item: string): Markup =>
      context.form(`/users/${step}`, { entry, id: item }, html`<button class="quiet">${label}</button>`);
    const passkeys = (await passkeysOfUsers(db, [id])).map((passkey) => ({
      title: passkey.name,
      detail: html`Added ${timeOf(passkey.createdAt)}${passkey.lastUsedAt !== null && html`, last used ${timeOf(passkey.lastUsedAt)}`}`,
      control: button('remove-passkeys', 'Remove', passkey.id),
    }));
    const sessions = (await sessionsOfUser(db, id, clock())).map(
      ({ id: sessionId, userAgent, address, authentication }) => ({
        title: browserName(userAgent),
        detail: html`Signed in ${timeOf(authentication.at)} from ${address}`,
        control: button('end-sign-in', 'End sign-in', sessionId),
      }),
    );
    const apps = (await appsOfUser(db, id, clock())).map(({ clientId, scopes }) => ({
      title: displayName(replica.clients.stored(clientId)?.definition ?? { client_id: clientId }),
      detail: scopes.join(', '),
      control: button('end-access', 'End access', clientId),
    }));
    return html`${passkeys.length > 0 && card('Passkeys', itemList(passkeys, ''))}
      ${card('Sign-ins', itemList(sessions, 'They are signed in nowhere.'), linkButton(context.url('/audit', { subject: entry }), 'History'))}
      ${card('Apps with access', itemList(apps, 'No app has access to their account.'))}`;
  }

  return {
    collection: USERS,
    title: 'Users',
    noun: 'user',
    addLabel: 'Invite someone',
    lead: 'The people who sign in.',
    columns: {
      Name: (user) => user.name,
      'E-mail': (user) => user.email,
      Roles: (user) => user.roles,
      'Signs in with': ({ provider, has_password, second_factor, passkeys }) => {
        const ways = [provider, has_password && 'password', passkeys ? 'passkey' : second_factor && 'code'].filter(
          Boolean,
        );
        return ways.length > 0 ? ways : tag('not set up', 'plain');
      },
    },
    filters: FILTERS,
    newForm: () => NEW_FORM,
    createButtons: html`<div class="choices"><button name="invite" value="yes">Invite</button><button class="quiet">Create with a password</button></div>
      <p><small>With an invitation they choose a passkey or a password themselves, and nobody else sees it.</small></p>`,
    async create(installation, { actor, pageRequest }, fields) {
      if (!pageRequest.params.has('invite')) return users.create(installation, actor, fields);
      const sent = await makeChange(installation, actor, (change) => inviteNewUser(change, fields, 7 * DAY));
      const outcome = { kind: 'user', name: sent.username, action: 'created' } as const;
      return 'url' in sent
        ? { ...outcome, generated: { url: sent.url }, warning: 'Send them this link. It works once, for 7 days.' }
        : { ...outcome, warning: `The invitation is on its way to ${sent.sent_to}.` };
    },
    editForm: ({ provider }) => (provider === undefined ? EDIT_FORM : undefined),
    cards: async (context, { username, id, provider }) => ({
      before:
        provider !== undefined &&
        html`<p class="well">They come from the provider <bdi>${String(provider)}</bdi>. Change them there, or change the provider's rules.</p>`,
      after: await accessCards(context, String(username), String(id)),
    }),
    actions: {
      'sign-out': { label: 'Sign out everywhere' },
      invite: {
        label: 'Invite again',
        form: lifetime('7d'),
        isFor: (user) => !user.provider && !user.second_factor && !user.disabled,
      },
      'password-link': {
        label: 'Password reset link',
        form: lifetime('1d'),
        isFor: (user) => !user.provider && !user.disabled,
      },
      'reset-second-factor': { label: 'Reset two-factor', isFor: (user) => user.second_factor === true },
      'remove-passkeys': { label: 'Remove passkey', isFor: () => false },
    },
    steps: [
      endingStep(
        'end-sign-in',
        'End sign-in',
        'Sign the user out of one browser, and of the apps that they signed in to there.',
        endSession,
      ),
      endingStep(
        'end-access',
        'End access',
        "End one app's access to the user's account, and withdraw their consent.",
        endAppAccess,
      ),
    ],
  };
}
