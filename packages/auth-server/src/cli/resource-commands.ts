import { OperatorError } from '@keyturn/shared/service';
import type { Command } from 'commander';
import { z } from 'zod';
import type { Fields, Outcome } from '../model/manage/outcome.js';
import type { EntryKind } from '../operations/entries/kinds.js';
import { inspectEntry, mergeFields } from '../operations/entries/manager.js';
import { addFlags, readFlags, readUpdateFlags, secretOf } from './flags.js';
import { asCount, yesOption } from './options.js';
import { fieldLines, type Output, outcomeLines, table } from './output.js';
import { confirm, run } from './run.js';

export type ResourceCommands<View> = {
  kind: EntryKind<View>;
  /** What `create --json` prints, if not the outcome itself. */
  created?(outcome: Outcome): object;
  /** What `show` prints, if not a line for each field. */
  shown?(view: View): string[];
  columns: Record<string, (view: View, now: number) => unknown>;
  effects: { disable: string; delete: string };
  /** Lets an update build on what is stored. */
  refine?(fields: Fields, stored: View): Fields;
};

export function addResourceCommands<View extends object>(parent: Command, spec: ResourceCommands<View>): void {
  const { kind, columns } = spec;
  const { resource, noun, key, input, update: changeable = input, filters = z.object({}) } = kind;
  const update = (command: Command, name: string, fields: Fields): Promise<void> =>
    run(command, async ({ installation, actor }) => {
      const refined = spec.refine?.(fields, await resource.show(installation.db, name)) ?? fields;
      const outcome = await resource.update(installation, actor, name, refined);
      // The list of changed fields would otherwise say "disabled" of an entry that was just enabled.
      const changed = outcome.changed?.map((field) => (field === 'disabled' && !refined.disabled ? 'enabled' : field));
      return { data: outcome, lines: outcomeLines({ ...outcome, changed }) };
    });

  addFlags(parent.command('list'), filters)
    .description(`list the ${noun}s`)
    .option('--limit <count>', 'list at most this many', asCount)
    .option('--after <name>', 'start the list after the entry with this name or id')
    .action(({ limit = Number.MAX_SAFE_INTEGER, after }: { limit?: number; after?: string }, command: Command) =>
      run(command, async ({ installation }) => {
        const given = mergeFields({}, readFlags(command, filters));
        const views = await resource.list(installation.db, { after, limit }, given);
        const rows = views.map((view) => Object.values(columns).map((column) => column(view, installation.clock())));
        return {
          data: views,
          lines:
            views.length === 0
              ? [Object.keys(given).length > 0 ? `No ${noun} matches.` : `There are no ${noun}s.`]
              : table([Object.keys(columns), ...rows]),
        };
      }),
    );

  parent
    .command('show <name>')
    .description(`show one ${noun}`)
    .action((name: string, _, command: Command) =>
      run(command, async ({ installation }) => {
        const view = await inspectEntry(resource, installation, name);
        return { data: view, lines: (spec.shown ?? fieldLines)(view) };
      }),
    );

  // Without the field that names one, Keyturn chooses the name.
  const isNamed = key in input.shape;
  const create = addFlags(parent.command(isNamed ? 'create <name>' : 'create'), input);
  const secret = secretOf(input);
  create
    .description(`create one; ${secret ? `a ${secret} that is left out is generated and` : 'it is'} shown once`)
    .action(() => {
      const fields = { ...readFlags(create, input), ...(isNamed && { [key]: create.args[0] }) };
      return run(create, async ({ installation, actor }) => {
        const outcome = await resource.create(installation, actor, fields);
        return { ...report(outcome), ...(spec.created && { data: spec.created(outcome) }) };
      });
    });

  addFlags(parent.command('update <name>'), changeable, { areOptional: true })
    .description('change the given fields; a list is replaced whole, and "" empties or unsets a field')
    .action((name: string, _, command: Command) => {
      const fields = readUpdateFlags(command, changeable);
      if (Object.values(fields).every((value) => value === undefined))
        throw new OperatorError('Name a field to change, as an option. --help lists them.');
      return update(command, name, fields);
    });

  parent
    .command('disable <name>')
    .description(spec.effects.disable)
    .action((name: string, _, command: Command) => update(command, name, { disabled: true }));

  parent
    .command('enable <name>')
    .description('undo disable; revoked tokens stay revoked')
    .action((name: string, _, command: Command) => update(command, name, { disabled: false }));

  parent
    .command('delete <name>')
    .description(spec.effects.delete)
    .addOption(yesOption())
    .action((name: string, _, command: Command) =>
      run(command, async ({ installation, actor }) => {
        await resource.show(installation.db, name);
        await confirm(command, `Permanently delete the ${noun} "${name}"?`);
        return report(await resource.remove(installation, actor, name));
      }),
    );
}

export function report(outcome: Outcome): Output {
  return { data: outcome, lines: outcomeLines(outcome) };
}
