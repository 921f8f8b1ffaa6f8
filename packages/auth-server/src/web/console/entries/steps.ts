import type { Fields } from '../../../model/manage/outcome.js';
import { untilReplicasKnow } from '../../../model/replica/replica.js';
import { mergeFields } from '../../../operations/entries/manager.js';
import { UnconfirmedError } from '../../../operations/review.js';
import { type Installation, makeChange } from '../../../platform/changes/change.js';
import { Unconfirmed } from '../../pages/form-page.js';
import type { PageReply, View } from '../../pages/page.js';
import { controlsOf } from '../forms/declared-fields.js';
import { typed } from '../forms/field.js';
import { Form, type FormFailure } from '../forms/form.js';
import { type ConsoleContext, type ConsolePage, findEntry } from '../frame.js';
import { entryPath, inConsole } from '../paths.js';
import type { Offer, Section, Step } from '../sections/section.js';
import { confirmationView, creationOf, doneView, type Entry, holdsSecret, stepView } from '../views/entries.js';

type OfferedStep<Stored> = Step & Offer<Stored>;

const NO_INPUT = new Form();

/** What can be done to an entry beside editing it. */
function stepsOf<Stored extends Entry>({
  collection,
  noun,
  actions,
  steps = [],
}: Section<Stored>): OfferedStep<Stored>[] {
  const { resource } = collection;
  const isOff = ({ disabled, state }: Entry): boolean => disabled === true || state === 'disabled';
  const switching = (disabled: boolean): Pick<OfferedStep<Stored>, 'isFor' | 'run'> => ({
    isFor: (entry) => entry.state !== 'revoked' && isOff(entry) !== disabled,
    run: (installation, { actor }, entry, options) =>
      resource.update(installation, actor, entry, { disabled }, options),
  });
  const own = collection.actions.map(({ name, summary, input, run }): OfferedStep<Stored> => {
    const asked = new Form(...controlsOf(input));
    const form = asked.fields.length > 0 ? asked : undefined;
    const fieldsOf = (values: URLSearchParams): Fields =>
      mergeFields({}, form?.read(values) ?? ('id' in input.shape ? { id: typed(values, 'id') || null } : {}));
    return {
      name,
      label: name,
      summary,
      form,
      ...actions[name],
      run: (installation, { actor, values }, entry, options) =>
        makeChange(installation, actor, (change) => run(change, entry, fieldsOf(values)), options),
    };
  });
  return [
    ...own,
    ...steps.map((step) => ({ ...step, isFor: () => false })),
    {
      name: 'enable',
      label: 'Enable',
      summary: `Enable the ${noun}. Revoked tokens stay revoked.`,
      ...switching(false),
    },
    {
      name: 'disable',
      label: 'Disable',
      summary: `Disable the ${noun} until you enable it again.`,
      isDangerous: true,
      ...switching(true),
    },
    {
      name: 'delete',
      label: 'Delete',
      summary: `Delete the ${noun}. This cannot be undone.`,
      isDangerous: true,
      run: (installation, { actor }, entry, options) => resource.remove(installation, actor, entry, options),
    },
  ];
}

export function stepsOnOffer<Stored extends Entry>(section: Section<Stored>, entry: Stored): Step[] {
  return stepsOf(section).filter(({ isFor }) => isFor?.(entry) ?? true);
}

export function stepPages<Stored extends Entry>(installation: Installation, section: Section<Stored>): ConsolePage[] {
  return stepsOf(section).flatMap((step) => pagesOf(installation, section, step));
}

function pagesOf<Stored extends Entry>(
  installation: Installation,
  section: Section<Stored>,
  step: OfferedStep<Stored>,
): ConsolePage[] {
  const { collection } = section;
  const { name, label, summary, form = NO_INPUT } = step;
  const path = `/${collection.path}/${name}`;
  const find = (context: ConsoleContext): Promise<Stored> => findEntry(installation.db, collection, context);

  function view(
    { pageRequest, values, formState: state, show }: ConsoleContext,
    stored: Stored,
    failure?: FormFailure,
  ): View {
    const entry = collection.nameOf(stored);
    const hidden = { entry, created: creationOf(stored), id: pageRequest.params.get('id') };
    const posted = { state, action: inConsole(path), hidden, controls: form.render(values, undefined, failure) };
    const buttons = { label, cancelTo: entryPath(collection.path, entry) };
    return show(stepView({ title: `${label}: ${entry}`, lead: summary, failure }, posted, buttons));
  }

  function done(context: ConsoleContext, entry: string, result: Fields): PageReply {
    const remark = result.sent_to ? `The invitation is on its way to ${result.sent_to}.` : String(result.warning ?? '');
    const [page, query, notice] =
      name === 'delete' ? ['', {}, { deleted: 'yes' }] : ['/edit', { entry }, { notice: 'done' }];
    const target = `/${collection.path}${page}`;
    if (!remark && !holdsSecret(result)) return { location: inConsole(target, { ...query, ...notice }) };
    return context.show(
      doneView({ title: entry, notice: `Done. ${remark}`, continueTo: inConsole(target, query), result }),
    );
  }

  async function perform(context: ConsoleContext): Promise<PageReply | Unconfirmed> {
    const stored = await find(context);
    const entry = collection.nameOf(stored);
    const alsoEnds = step.alsoEnds?.(stored, installation.clock());
    try {
      const options = context.reviewed({
        ask: step.isDangerous ? 'always' : 'if it ends something',
        endsMore: Boolean(alsoEnds),
      });
      const result = await step.run(installation, context, entry, options);
      await untilReplicasKnow();
      return done(context, entry, result);
    } catch (error) {
      if (!(error instanceof UnconfirmedError)) return view(context, stored, form.failureOf(error));
      const question = confirmationView(context.formState, {
        title: `${label}: ${entry}`,
        lead: summary,
        label,
        action: inConsole(path),
        cancelTo: entryPath(collection.path, entry),
        unconfirmed: error,
        alsoEnds,
      });
      return new Unconfirmed(context.show(question));
    }
  }

  return [
    {
      method: 'GET',
      path,
      handle: async (context) => view(context, await find(context), context.formState.failure),
    },
    { method: 'POST', path, handle: perform },
  ];
}
