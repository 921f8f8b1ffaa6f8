import { saveUser } from '../../model/manage/users.js';
import { deleteLinks, type Link, mailLink } from '../../model/users/links.js';
import { isEmailTaken, lockUserById, saveConfirmedEmail, type User } from '../../model/users/store.js';
import { type Actor, type Change, type Installation, makeChange } from '../../platform/changes/change.js';
import { countAttempt } from '../../platform/throttles/attempts.js';
import { DAY, MINUTE } from '../../platform/time.js';

/** The address is the user's choice, so it may be a stranger's. */
const PER_USER = { burst: 5, costMs: 30 * MINUTE };

/** Nothing changes until the link is used. Throws 429 past the limit. */
export async function mailAddressLink(
  installation: Installation,
  actor: Actor,
  user: User,
  email: string,
): Promise<void> {
  await countAttempt(installation, ['address link', user.id], PER_USER);
  await makeChange(installation, actor, async (change) => {
    const locked = await lockUserById(change.tx, user.id);
    if (locked?.handle === user.handle) await mailLink(change, locked, { purpose: 'email', email, ttlMs: DAY });
  });
}

/** Spends a link, and makes the address that it went to the user's, verified. Says no if it is another user's. */
export async function confirmAddress(change: Change, { user, purpose, email }: Link): Promise<boolean> {
  await deleteLinks(change.tx, [user.id], [purpose]);
  const locked = await lockUserById(change.tx, user.id);
  if (locked === undefined || email === null || (await isEmailTaken(change.tx, email, user.id))) return false;
  await saveUser(change, locked, { ...locked.definition, email, email_verified: true }, undefined);
  await saveConfirmedEmail(change.tx, user.id, email);
  return true;
}
