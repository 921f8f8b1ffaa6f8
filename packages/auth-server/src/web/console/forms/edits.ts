// Saving a form changes only what was edited in it, so that an old form does not undo what someone else has done since.
// The form carries digests of what it showed: `was.NAME` of a field's whole value, and `members.NAME` of each member
// of a list or a table. The values themselves could make the request too large.

import { createHash } from 'node:crypto';
import type { Fields } from '../../../model/manage/outcome.js';
import { Revision } from '../../../operations/entries/manager.js';
import { ConflictError } from '../../../platform/errors/operator-errors.js';
import type { FormField, FormValues } from './field.js';

const MEMBER_DIGEST_LENGTH = 7;
/** A request may have 64 KB. This leaves room for what is typed. */
const MAX_FORM_BYTES = 48_000;
/** In place of the members' digests, if they would not fit. The field is then saved only if nobody else has changed it. */
const TOO_MANY = 'many';

/** A member of a list or a set of fields. One that `isWhole` can be added or removed, but has no parts to edit. */
type Member = { key: string; value: unknown; isWhole: boolean };

export function digestNames({ name }: FormField): [whole: string, members: string] {
  return [`was.${name}`, `members.${name}`];
}

/** Adds the digests to a form's first values. */
export function rememberShown(fields: FormField[], values: FormValues): void {
  for (const field of fields) {
    const [whole, members] = digestNames(field);
    const value = field.read(values, true);
    values.set(whole, digestOf(value));
    if (!hasMembers(value)) continue;
    const marks = marksOf(value, []).join('.');
    values.set(members, values.toString().length + marks.length <= MAX_FORM_BYTES ? marks : TOO_MANY);
  }
}

/** The update that a sent form stands for. */
export function editsOf(fields: FormField[], values: FormValues): Fields {
  const wasShown = (field: FormField, value: unknown): boolean => values.get(digestNames(field)[0]) === digestOf(value);
  const isEdited = (field: FormField): boolean =>
    values.has(digestNames(field)[0]) ? !wasShown(field, field.read(values)) : values.has(field.name);
  const storedValue = (field: FormField, stored: Fields): unknown =>
    field.read(new URLSearchParams(field.write(stored[field.name])), true);

  function editOf(field: FormField): unknown {
    const [whole, members] = digestNames(field);
    const mine = field.read(values);
    const subject = fields.find(({ name }) => name === field.vouchesFor);
    if (subject && mine === true && isEdited(subject) && subject.read(values) !== null) return true;
    if (!isEdited(field)) return undefined;
    if (!values.has(whole)) return mine;
    const unlessChanged = (reliedOn: FormField[]): Revision =>
      new Revision((stored) =>
        reliedOn.every((each) => wasShown(each, storedValue(each, stored))) ? mine : conflictAt(field),
      );
    if (subject && mine === true && !isEdited(subject)) return unlessChanged([subject]);
    if (field.oneRuleOf) return unlessChanged(fields.filter(({ name }) => field.oneRuleOf?.includes(name)));
    if (values.get(members) === TOO_MANY) return unlessChanged([field]);
    if (!hasMembers(mine) && !values.has(members)) return mine;
    // A form of an earlier release does not say which members it showed.
    if (!values.has(members) && !wasShown(field, null)) return unlessChanged([field]);
    return new Revision((stored) => {
      const theirs = storedValue(field, stored);
      return wasShown(field, theirs) ? mine : merged(field, new Set(values.get(members)?.split('.')), mine, theirs);
    });
  }

  return Object.fromEntries(
    fields.map((field) => [field.name, editOf(field)]).filter(([, edit]) => edit !== undefined),
  );
}

/** Makes in `theirs` the additions, removals and changes by which `mine` differs from what was `shown`. */
function merged(field: FormField, shown: Set<string>, myValue: unknown, theirValue: unknown): unknown {
  const isUnedited = (value: unknown, path: string[]): boolean => marksOf(value, path).every((mark) => shown.has(mark));

  function merge(mine: unknown, theirs: unknown, path: string[]): unknown {
    if (![mine, theirs].every((value) => value === null || hasMembers(value)))
      return isUnedited(mine, path) ? theirs : mine;
    const [myMembers, theirMembers] = [membersOf(mine), membersOf(theirs)];
    const isNew = ({ key }: Member): boolean => !shown.has(markOf([...path, key]));
    const kept = myMembers.flatMap((member): Member[] => {
      const { key, value, isWhole } = member;
      const twin = theirMembers.find((each) => each.key === key);
      if (twin) return [isWhole ? member : { ...member, value: merge(value, twin.value, [...path, key]) }];
      if (isNew(member)) return [member];
      return isWhole || isUnedited(value, [...path, key]) ? [] : conflictAt(field);
    });
    const added = theirMembers.filter((member) => isNew(member) && !myMembers.some(({ key }) => key === member.key));
    const all = [...kept, ...added];
    // A scope without roles is open to every user, which this edit did not ask for.
    if (all.length === 0) return myMembers.length > 0 ? conflictAt(field) : mine;
    return Array.isArray(mine ?? theirs)
      ? all.map(({ value }) => value)
      : Object.fromEntries(all.map(({ key, value }) => [key, value]));
  }

  return merge(myValue, theirValue, []);
}

function conflictAt({ name }: FormField): never {
  throw new ConflictError({ path: [name], code: 'changed_meanwhile' });
}

function hasMembers(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

/** A list's entry is known by its name if it has one, as a scope does, and otherwise by its content. */
function membersOf(value: unknown): Member[] {
  if (!Array.isArray(value))
    return Object.entries(value ?? {}).map(([key, part]) => ({ key, value: part, isWhole: false }));
  return value.map((item: unknown) =>
    hasMembers(item) && 'name' in item
      ? { key: String(item.name), value: item, isWhole: false }
      : { key: JSON.stringify(item), value: item, isWhole: true },
  );
}

function marksOf(value: unknown, path: string[]): string[] {
  if (!hasMembers(value)) return [markOf([...path, value])];
  const marks = membersOf(value).flatMap(({ key, value: part, isWhole }) => [
    markOf([...path, key]),
    ...(isWhole ? [] : marksOf(part, [...path, key])),
  ]);
  // Without a mark of its own, a list that has only lost a member would count as unedited.
  return Array.isArray(value) ? [markOf([...path, value]), ...marks] : marks;
}

function markOf(path: unknown[]): string {
  return digestOf(path).slice(0, MEMBER_DIGEST_LENGTH);
}

function digestOf(value: unknown): string {
  return createHash('sha256').update(JSON.stringify(value)).digest('base64url').slice(0, 12);
}
