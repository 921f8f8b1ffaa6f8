import { endSession } from '../../../model/manage/sign-ins.js';
import { requireFound } from '../../../model/manage/users.js';
import type { Replica } from '../../../model/replica/replica.js';
import { userInput } from '../../../model/users/definition.js';
import { userFilters } from '../../../model/users/search.js';
import { findUser } from '../../../model/users/store.js';
import { endAppAccess } from '../../../oauth/authorization/consents.js';
import { USERS } from '../../../operations/entries/kinds.js';
import { inviteNewUser } from '../../../operations/entries/user-access.js';
import { type UserView, users } from '../../../operations/entries/users.js';
import { type WayIn, waysInto } from '../../../operations/ways-in/kinds.js';
import { type Change, type Installation, makeChange } from '../../../platform/changes/change.js';
import { InvalidInputError } from '../../../platform/errors/operator-errors.js';
import { joinNames, splitNames } from '../../../platform/input/names.js';
import { DAY } from '../../../platform/time.js';
import { controlsOf } from '../forms/declared-fields.js';
import { type Described, type FormField, typed } from '../forms/field.js';
import { Form } from '../forms/form.js';
import { table } from '../forms/list-fields.js';
import { checkbox } from '../forms/simple-fields.js';
import { INVITE_OR_CREATE, outsideUserNote, signInMethods, waysInCards } from '../views/users.js';
import type { Section, Step } from './section.js';

const attributes = (field: Described): FormField<Record<string, string[]>> =>
  table({
    ...field,
    columns: { name: 'Attribute', values: 'Values' },
    toRows: (value) => Object.entries(value).map(([name, values]) => ({ name, values: joinNames(values) })),
    fromRows(rows) {
      // An object would silently lose these rows.
      const names = rows.map(({ name = '' }) => name.normalize());
      const repeated = names.find((name, index) => name !== '' && names.indexOf(name) !== index);
      if (repeated) throw InvalidInputError.at([field.name], `names "${repeated}" twice; put its values in one row`);
      if (names.includes('__proto__')) throw InvalidInputError.at([field.name], 'cannot have the name __proto__');
      return Object.fromEntries(rows.map(({ name = '', values = '' }) => [name, splitNames(values)]));
    },
  });

const NEW_FORM = new Form(...controlsOf(userInput, { custom: { attributes } }));

const EDIT_FORM = new Form(
  ...controlsOf(userInput, {
    // Here an empty box stores false. In a new user's form it leaves the field unset, which brings a warning.
    custom: { attributes, email_verified: ({ name, label, hint }) => checkbox(name, label, hint, false) },
  }),
);

const FILTERS = new Form(...controlsOf(userFilters));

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
    async run(installation, { actor, values }, entry, options) {
      await makeChange(
        installation,
        actor,
        async (change) => end(change, requireFound(await findUser(change.tx, entry), entry).id, typed(values, 'id')),
        options,
      );
      return {};
    },
  };
}

export function userSection({ db, clock }: Installation, replica: Replica): Section<UserView> {
  const waysOf = async (name: string): Promise<WayIn[]> =>
    waysInto(db, requireFound(await findUser(db, name), name), replica.policy, clock());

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
      'Signs in with': signInMethods,
    },
    filters: FILTERS,
    newForm: () => NEW_FORM,
    createButtons: INVITE_OR_CREATE,
    async create(installation, { actor, pageRequest }, fields, options) {
      if (!pageRequest.params.has('invite')) return users.create(installation, actor, fields, options);
      const sent = await makeChange(installation, actor, (change) => inviteNewUser(change, fields, 7 * DAY), options);
      const outcome = { kind: 'user', name: sent.username, action: 'created' } as const;
      const note = (text: string): string => [text].concat(sent.warning ?? []).join(' ');
      return 'url' in sent
        ? { ...outcome, generated: { url: sent.url }, warning: note('Send them this link. It works once, for 7 days.') }
        : { ...outcome, warning: note(`The invitation is on its way to ${sent.sent_to}.`) };
    },
    editForm: ({ provider }) => (provider === undefined ? EDIT_FORM : undefined),
    cards: async ({ formState }, { username, provider }) => ({
      before: provider !== undefined && outsideUserNote(provider),
      after: waysInCards(formState, username, await waysOf(username)),
    }),
    actions: {
      'sign-out': { label: 'Sign out everywhere' },
      invite: {
        label: 'Invite again',
        isFor: (user) => !user.provider && !user.second_factor && !user.disabled,
      },
      'password-link': {
        label: 'Password reset link',
        isFor: (user) => !user.provider && !user.disabled,
      },
      'reset-second-factor': { label: 'Reset two-factor', isFor: (user) => user.second_factor },
      secure: { label: 'Secure account' },
      'remove-passkeys': { label: 'Remove passkey', isFor: () => false },
    },
    steps: [
      endingStep(
        'end-sign-in',
        'End sign-in',
        'Sign the user out of one browser, and of the apps that they signed in to there.',
        (change, userId, id) => endSession(change, userId, id, 'browser_signed_out_by_operator'),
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
