import type { Outcome } from '../../../model/manage/outcome.js';
import { untilReplicasKnow } from '../../../model/replica/replica.js';
import { knownNames } from '../../../operations/known-names.js';
import { UnconfirmedError } from '../../../operations/review.js';
import type { Installation } from '../../../platform/changes/change.js';
import { ConflictError } from '../../../platform/errors/operator-errors.js';
import { Unconfirmed } from '../../pages/form-page.js';
import type { PageReply, View } from '../../pages/page.js';
import type { Form, FormFailure } from '../forms/form.js';
import { warningOf } from '../forms/sentences.js';
import { type ConsoleContext, type ConsolePage, findEntry } from '../frame.js';
import { entryPath, inConsole } from '../paths.js';
import type { Section } from '../sections/section.js';
import { confirmationView, doneView, type Entry, entryView } from '../views/entries.js';
import { stepsOnOffer } from './steps.js';

/** Other cards show these fields, or the heading does. */
const SHOWN_ELSEWHERE = ['disabled', 'state', 'passkeys'];

const NOTICES = new Map([
  ['saved', 'Saved.'],
  ['done', 'Done.'],
]);

export function editEntryPages<Stored extends Entry>(
  installation: Installation,
  section: Section<Stored>,
): ConsolePage[] {
  const { db, clock } = installation;
  const { collection, noun } = section;
  const path = `/${collection.path}/edit`;
  const find = (context: ConsoleContext): Promise<Stored> => findEntry(db, collection, context);

  async function view(context: ConsoleContext, entry: Stored, failure?: FormFailure): Promise<View> {
    const form = section.editForm(entry);
    const inForm = [collection.key, ...SHOWN_ELSEWHERE, ...(form?.fields.map(({ name }) => name) ?? [])];
    return context.show(
      entryView({
        section: collection.path,
        noun,
        name: collection.nameOf(entry),
        entry,
        now: clock(),
        state: context.formState,
        notice: NOTICES.get(context.pageRequest.params.get('notice') ?? ''),
        failure,
        controls: form?.render(failure ? context.values : form.valuesOf(entry), await knownNames(db), failure),
        facts: Object.fromEntries(Object.entries(entry).filter(([name]) => !inForm.includes(name))),
        cards: (await section.cards?.(context, entry)) ?? {},
        steps: stepsOnOffer(section, entry).map((step) => ({ ...step, hasForm: step.form !== undefined })),
      }),
    );
  }

  function update(context: ConsoleContext, name: string, form: Form): Promise<Outcome> {
    const edited = form.edited(context.values);
    const options = context.reviewed({ ask: 'if it ends something', check: section.check?.(name, edited) });
    return collection.resource.update(installation, context.actor, name, edited, options);
  }

  async function save(context: ConsoleContext): Promise<PageReply | Unconfirmed> {
    const entry = await find(context);
    const name = collection.nameOf(entry);
    const form = section.editForm(entry);
    if (form === undefined) throw new ConflictError(`This ${noun} cannot be edited here.`);
    try {
      const outcome = await update(context, name, form);
      await untilReplicasKnow();
      const warning = warningOf(outcome);
      if (!warning && !outcome.generated)
        return { location: inConsole(path, { entry: outcome.name, notice: 'saved' }) };
      return context.show(
        doneView({
          title: outcome.name,
          notice: `Saved. ${warning ?? ''}`,
          continueTo: entryPath(collection.path, outcome.name),
          result: outcome.generated,
        }),
      );
    } catch (error) {
      if (!(error instanceof UnconfirmedError)) return view(context, entry, form.failureOf(error));
      const question = confirmationView(context.formState, {
        title: `Save ${name}?`,
        lead: 'This change takes something away.',
        label: 'Save',
        action: inConsole(path),
        cancelTo: entryPath(collection.path, name),
        unconfirmed: error,
      });
      return new Unconfirmed(context.show(question));
    }
  }

  return [
    { method: 'GET', path, handle: async (context) => view(context, await find(context), context.formState.failure) },
    { method: 'POST', path, handle: save },
  ];
}
