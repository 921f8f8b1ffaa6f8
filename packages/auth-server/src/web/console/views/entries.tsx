// The pages that every kind of entry has.

import type { VNode } from 'preact';
import type { Fields } from '../../../model/manage/outcome.js';
import type { Consequences, UnconfirmedError } from '../../../operations/review.js';
import { Button, ButtonLink, ConfirmationForm, Form, Link, SubmitOrCancel } from '../../pages/layout/components.js';
import type { Content, FormError, FormState, Query } from '../../pages/page.js';
import {
  Card,
  ConfirmOrCancel,
  CopyList,
  capitalised,
  DataTable,
  Finder,
  ItemList,
  LabelledFacts,
  Tag,
  Value,
} from '../components.js';
import type { ConsoleView } from '../layout.js';
import { entryPath, inConsole } from '../paths.js';

/** What these pages can read of any entry. */
export type Entry = Fields & { disabled?: boolean; state?: string; expires_at?: Date | null; created_at?: Date };

export function creationOf({ created_at }: Entry): string | undefined {
  return created_at?.toISOString();
}

/** A form of a page: where it goes, and its controls. */
type Posted = { state: FormState; action: string; hidden: Query; controls: Content };

function State({ entry, now }: { entry: Entry; now: number }): VNode | null {
  const { disabled, state = disabled ? 'disabled' : 'active', expires_at } = entry;
  const isExpired = expires_at instanceof Date && expires_at.getTime() <= now;
  if (state === 'active' && !isExpired) return null;
  return (
    <>
      {' '}
      <Tag tone="off">{state === 'active' ? 'expired' : state}</Tag>
    </>
  );
}

type List = {
  section: string;
  title: string;
  noun: string;
  lead: string;
  addLabel: string;
  headings: string[];
  rows: { name: string; entry: Entry; cells: unknown[] }[];
  now: number;
  isFiltered: boolean;
  wasDeleted: boolean;
  finder: { action: string; controls: Content; label: string } | undefined;
  nextPage: string | undefined;
};

export function listView(list: List): ConsoleView {
  const { section, title, noun, finder, nextPage } = list;
  const rows = list.rows.map(({ name, entry, cells }) => {
    const link = (
      <>
        <Link to={entryPath(section, name)}>
          <Value of={name} />
        </Link>
        <State entry={entry} now={list.now} />
      </>
    );
    return [link, ...cells];
  });
  return {
    title,
    lead: list.lead,
    notice: list.wasDeleted ? `The ${noun} is deleted.` : undefined,
    controls: <ButtonLink to={inConsole(`/${section}/new`)}>{list.addLabel}</ButtonLink>,
    content: (
      <Card>
        {finder && (
          <Finder action={finder.action}>
            {finder.controls}
            <Button quiet>{finder.label}</Button>
          </Finder>
        )}
        <DataTable
          label={title}
          headings={[capitalised(noun), ...list.headings]}
          rows={rows}
          whenEmpty={list.isFiltered ? `No ${noun} matches.` : `There are no ${noun}s yet.`}
        />
        {nextPage && (
          <p>
            <Link to={nextPage}>Next page</Link>
          </p>
        )}
      </Card>
    ),
  };
}

type Heading = Pick<ConsoleView, 'title' | 'lead' | 'failure'>;

/** After Back, `autocomplete` would put the old page's ticks into the new page, where they would count as edits. */
function formCard({ controls, ...form }: Posted, buttons: Content, title?: string): VNode {
  return (
    <Card title={title}>
      <Form {...form} autocomplete="off">
        {controls}
        {buttons}
      </Form>
    </Card>
  );
}

export function newEntryView(heading: Heading, form: Posted, buttons: Content = <Button>Create</Button>): ConsoleView {
  return { ...heading, content: formCard(form, buttons) };
}

export function stepView(heading: Heading, form: Posted, buttons: { label: string; cancelTo: string }): ConsoleView {
  return { ...heading, content: formCard(form, <SubmitOrCancel {...buttons} />) };
}

type EntryPage = {
  section: string;
  noun: string;
  name: string;
  entry: Entry;
  now: number;
  state: FormState;
  notice: string | undefined;
  failure: FormError | undefined;
  /** Nothing, if the entry cannot be edited here. */
  controls: Content;
  facts: Fields;
  cards: { before?: Content; after?: Content };
  steps: { name: string; label: string; summary: string; hasForm: boolean }[];
};

export function entryView(page: EntryPage): ConsoleView {
  const { section, name, state, notice, failure, controls, cards } = page;
  const hidden = { entry: name, created: creationOf(page.entry) };
  const settings =
    controls &&
    formCard({ state, action: inConsole(`/${section}/edit`), hidden, controls }, <Button>Save</Button>, 'Settings');
  const actions = page.steps.map((step) => ({
    title: step.summary,
    control: step.hasForm ? (
      <ButtonLink to={inConsole(`/${section}/${step.name}`, { entry: name })} quiet>
        {step.label}
      </ButtonLink>
    ) : (
      <Form state={state} action={inConsole(`/${section}/${step.name}`)} hidden={hidden}>
        <Button quiet>{step.label}</Button>
      </Form>
    ),
  }));
  return {
    title: name,
    lead: [capitalised(page.noun), <State entry={page.entry} now={page.now} />],
    notice,
    failure,
    content: (
      <>
        {failure ? [settings, cards.before] : [cards.before, settings]}
        {cards.after}
        <Card title="Details">
          <LabelledFacts facts={page.facts} />
        </Card>
        <Card title="Actions">
          <ItemList items={actions} />
        </Card>
      </>
    ),
  };
}

const SECRET_LABELS: Record<string, string> = {
  secret: 'Secret',
  client_secret: 'Client secret',
  password: 'Password',
  key: 'Key',
  url: 'Link',
};

function secretsOf(result: Fields): [label: string, secret: string][] {
  return Object.entries(SECRET_LABELS).flatMap(([name, label]): [string, string][] =>
    result[name] === undefined ? [] : [[label, String(result[name])]],
  );
}

export function holdsSecret(result: Fields): boolean {
  return secretsOf(result).length > 0;
}

type Done = { title: string; notice: string; continueTo: string; result: Fields | undefined; next?: Content };

/** After a change that has a warning or a secret to show, which a redirect would lose. */
export function doneView({ title, notice, continueTo, result = {}, next }: Done): ConsoleView {
  const dates = Object.entries(result).filter(([, value]) => value instanceof Date);
  return {
    title,
    notice: notice.trim(),
    controls: <ButtonLink to={continueTo}>Continue</ButtonLink>,
    content: (
      <>
        {holdsSecret(result) && (
          <Card title="Copy this now. It is not shown again.">
            <CopyList values={Object.fromEntries(secretsOf(result))} />
            {dates.length > 0 && <LabelledFacts facts={Object.fromEntries(dates)} />}
          </Card>
        )}
        {next}
      </>
    ),
  };
}

const TOKENS: Record<string, string> = {
  user: "The user's access tokens",
  client: "The app's access tokens",
  api: 'Access tokens for the API',
  api_key: 'Tokens from the API key',
};

const ENDED: Record<string, [one: string, several: string]> = {
  session: ['browser is signed out', 'browsers are signed out'],
  grant: ['sign-in at an app ends, with its refresh token', 'sign-ins at apps end, with their refresh tokens'],
  app_sign_in: ['app is told to end its own session', 'sessions that apps keep are told to end'],
  api_key: ['API key stops working', 'API keys stop working'],
  recovery_code: ['recovery code stops working', 'recovery codes stop working'],
  passkey: ['passkey is removed', 'passkeys are removed'],
};

function effectsOf({ revoked, ended }: Consequences): string[] {
  return [
    ...[...new Set(revoked.map(({ kind }) => kind))].map((kind) => {
      const reasons = revoked.flatMap((each) => (each.kind === kind ? each.reason : []));
      return `${TOKENS[kind] ?? 'Tokens'} stop working at once. The reason on record: ${reasons.join('; ')}.`;
    }),
    ...Object.entries(ENDED).flatMap(([kind, [one, several]]) =>
      ended[kind] ? `${ended[kind]} ${ended[kind] === 1 ? one : several}.` : [],
    ),
  ];
}

type Question = {
  title: string;
  lead: string;
  label: string;
  action: string;
  cancelTo: string;
  unconfirmed: UnconfirmedError;
  /** An effect that the review cannot know of. */
  alsoEnds?: Content;
};

export function confirmationView(state: FormState, question: Question): ConsoleView {
  const { title, lead, label, action, cancelTo, unconfirmed, alsoEnds } = question;
  const effects = [alsoEnds, ...effectsOf(unconfirmed.consequences)].filter(Boolean);
  return {
    title,
    lead,
    content: (
      <Card title="What this ends">
        {effects.length > 0 ? (
          <ul class="effects">
            {effects.map((effect) => (
              <li>{effect}</li>
            ))}
          </ul>
        ) : (
          <small>No token or sign-in ends.</small>
        )}
        <ConfirmationForm state={state} action={action} effects={unconfirmed.effects}>
          <ConfirmOrCancel label={label} cancelTo={cancelTo} />
        </ConfirmationForm>
      </Card>
    ),
  };
}
