import { type DirectoryDefinition, wrongPasswordWindowOf } from '../../model/providers/directory-definition.js';
import type { Profile } from '../../model/providers/rules.js';
import { outsideUsername } from '../../model/users/from-profile.js';
import type { Installation } from '../../platform/changes/change.js';
import { addPenalties, readPenalties, removePenalty, tryAddPenalty } from '../../platform/throttles/store.js';
import { SECOND } from '../../platform/time.js';
import { AllowanceSpentError } from './allowance-error.js';
import { type BindRefusal, WRONG_PASSWORD } from './bind.js';

/** The directory counts a wrong password a little later than Keyturn does. */
const MARGIN_MS = 15 * SECOND;

/**
 * Runs `bind` unless the account has had its `max_wrong_passwords`, in which case it throws 429.
 *
 * Active Directory forgets wrong passwords only after a whole window without one, so a rate limit would still let slow
 * guesses lock the account. Each try takes one of the account's slots before it is sent, and a wrong password keeps
 * all the taken ones for another window. A right password clears the directory's count, and so frees them.
 */
export async function withinAllowance(
  { db, vault, clock }: Installation,
  directory: DirectoryDefinition,
  profile: Profile,
  bind: () => Promise<BindRefusal | undefined>,
): Promise<BindRefusal | undefined> {
  const { max_wrong_passwords: length } = directory;
  if (length === undefined) return bind();
  const holdMs = wrongPasswordWindowOf(directory) + MARGIN_MS;
  // Without the provider's name, since two providers can lead to one account.
  const slots = Array.from({ length }, (_, slot) =>
    vault.hash('throttle', JSON.stringify(['bind', profile.subject, slot])),
  );
  const taken = await readPenalties(db, slots, clock());

  for (const slot of slots.filter((each) => !taken.has(each))) {
    if (!(await tryAddPenalty(db, slot, holdMs, 0, clock()))) continue;
    // If no answer comes, the slot stays taken: the directory may have counted the try.
    const refusal = await bind();
    if (refusal === WRONG_PASSWORD) {
      const renewed = [...taken.keys()].map((key) => ({ key, costMs: holdMs, maxPenaltyMs: holdMs }));
      await addPenalties(db, renewed, clock());
      return refusal;
    }
    // A slot that was taken a moment ago may be that of a try which the directory has yet to count.
    const forgiven = refusal ? [] : [...taken].filter(([, leftMs]) => leftMs < holdMs - MARGIN_MS).map(([key]) => key);
    for (const key of [slot, ...forgiven]) await removePenalty(db, key, holdMs);
    return refusal;
  }
  const waitMs = taken.size < length ? SECOND : Math.min(...taken.values());
  throw new AllowanceSpentError(outsideUsername(directory.name, profile), waitMs);
}
