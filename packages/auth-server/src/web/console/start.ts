import { html, type Markup } from '@keyturn/shared/service';
import type { Replica } from '../../model/replica/replica.js';
import { type Concern, findConcerns } from '../../operations/attention.js';
import type { CheckUp } from '../../operations/doctor/check-up.js';
import { apis } from '../../operations/entries/apis.js';
import { clients } from '../../operations/entries/clients.js';
import { users } from '../../operations/entries/users.js';
import { dailyCounts } from '../../platform/audit/counts.js';
import type { Installation } from '../../platform/changes/change.js';
import { endpointUrl, PATHS } from '../../platform/paths.js';
import { timeOf } from '../pages/layout/parts.js';
import { signInChart } from './chart.js';
import { findingItem, STILL_CHECKING } from './findings.js';
import type { ConsoleContext, ConsolePage } from './frame.js';
import { card, type Item, itemList, linkButton, tag } from './parts.js';

const CHART_DAYS = 14;

export function startPage(installation: Installation, replica: Replica, checkUp: CheckUp): ConsolePage {
  const { db, clock } = installation;

  /** Until there is an app and someone to use it. */
  async function nextSteps(context: ConsoleContext): Promise<Markup | false> {
    const hasApp = (await clients.list(db, { limit: 1 })).length > 0;
    const hasUsers = (await users.list(db, { limit: 2 })).length > 1;
    if (hasApp && hasUsers) return false;
    const step = (isDone: boolean, title: string, detail: string, url: string): Item => ({
      title,
      detail,
      control: isDone ? tag('Done', 'good') : linkButton(url, title),
    });
    const steps = [
      step(hasApp, 'Add an app', 'Anything that users sign in to, or that calls an API.', context.url('/clients/new')),
      step(
        hasUsers,
        'Invite someone',
        `They choose their own passkey or password. ${replica.policy.sendsMail ? 'Keyturn mails the link.' : 'You get a link to pass on, since mail is not set up.'}`,
        context.url('/users/new'),
      ),
      step(
        (await apis.list(db, { limit: 1 })).length > 0,
        'Add an API',
        'Only if you have one of your own to protect.',
        context.url('/apis/new'),
      ),
      step(
        context.user.hasSecondFactor,
        'Protect your account',
        'Add a passkey or an authenticator app.',
        endpointUrl(context.issuer, PATHS.account),
      ),
    ];
    return card('Next steps', itemList(steps, ''));
  }

  return {
    method: 'GET',
    path: '',
    async handle(context) {
      const [findings, concerns] = await Promise.all([checkUp.findings(), findConcerns(installation)]);
      const items = [
        ...(findings?.filter(({ status }) => status !== 'ok').map(findingItem) ?? [{ title: STILL_CHECKING }]),
        ...concerns.map((concern) => concernItem(context, concern)),
      ];
      const passed = findings?.filter(({ status }) => status === 'ok').map(findingItem) ?? [];
      const attention = html`${itemList(items, 'Nothing needs attention.')}${passed.length > 0 && html`<details><summary>Checks passed: ${passed.length}</summary>${itemList(passed, '')}</details>`}`;
      const now = clock();
      const chart = signInChart(
        await dailyCounts(db, 'sign_in.succeeded', CHART_DAYS, now),
        await dailyCounts(db, 'sign_in.failed', CHART_DAYS, now),
        now,
      );
      return context.show({
        title: 'Overview',
        lead: html`Issuer: <code>${context.issuer}</code>`,
        content: html`${await nextSteps(context)}${card('Needs attention', attention)}
          ${card(`The last ${CHART_DAYS} days`, chart, linkButton(context.url('/audit', { event: 'sign_in.failed' }), 'See failures'))}`,
      });
    },
  };
}

function concernItem(context: ConsoleContext, concern: Concern): Item {
  const { section, entry, at } = concern;
  const link = html`<a href="${context.url(`/${section}/edit`, { entry })}"><bdi>${entry}</bdi></a>`;
  switch (concern.kind) {
    case 'cut off':
      return {
        title: html`${tag('cut off', 'off')} No instance of the API ${link} is following revocations.`,
        detail: html`Last seen ${timeOf(at)}. If it is running, check that it can reach this server, and its secret.`,
      };
    case 'lacks next key':
      return {
        title: html`${tag('keys', 'warn')} An instance of the API ${link} lacks the next signing key.`,
        detail: html`Do not force a rotation until it has it. See <a href="${context.url('/keys')}">Signing keys</a>.`,
      };
    case 'old secret expires':
      return {
        title: html`${tag('secret', 'warn')} The old secret of ${link} stops working ${timeOf(at)}.`,
        detail: concern.lastUsedAt
          ? html`It was last used ${timeOf(concern.lastUsedAt)}. Give the new one to whatever still has it.`
          : 'It has not been used since it was replaced.',
      };
    case 'API key expires':
      return {
        title: html`${tag('API key', 'warn')} The API key ${link} expires ${timeOf(at)}.`,
        detail: 'Give it a new lifetime, or replace it.',
      };
  }
}
