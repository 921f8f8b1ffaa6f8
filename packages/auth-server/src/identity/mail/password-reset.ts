// "Forgot password?" The request only goes into the outbox, and the user is looked up when it comes out. So the reply
// is the same, and takes as long, whether or not anyone has that name.

import { z } from 'zod';
import { mailLink } from '../../model/users/links.js';
import { MAIL_RETRIED_FOR_MS, verifiedEmail } from '../../model/users/mail.js';
import { findUser, findUserByEmail, lockUserById, type User } from '../../model/users/store.js';
import type { FailureLog } from '../../platform/audit/failure-log.js';
import { type Installation, makeChange } from '../../platform/changes/change.js';
import { OAuthError } from '../../platform/errors/oauth-error.js';
import type { Sender } from '../../platform/outbox/sender.js';
import { enqueue } from '../../platform/outbox/store.js';
import { countAttempt } from '../../platform/throttles/attempts.js';
import { networkOf } from '../../platform/throttles/guesses.js';
import { MINUTE, SECOND } from '../../platform/time.js';

const RESET_REQUEST = 'reset_request';

/** Shorter than the hour for which an app's sign-in stays open, so that the user can still go back to it. */
const LINK_TTL_MS = 30 * MINUTE;
const PER_NETWORK = { burst: 20, costMs: 30 * SECOND };
const PER_USER = { burst: 3, costMs: 20 * MINUTE };

const resetRequest = z.object({ name: z.string(), next: z.string(), address: z.string() });

/** Throws 429 if the network has asked too often. */
export async function requestPasswordReset(
  installation: Installation,
  request: z.output<typeof resetRequest>,
): Promise<void> {
  const { db, vault, clock } = installation;
  await countAttempt(installation, [RESET_REQUEST, networkOf(request.address)], PER_NETWORK);
  // The name may be a password, typed in the wrong place.
  const payload = { sealed: await vault.seal(RESET_REQUEST, JSON.stringify(request)) };
  const expiresAt = new Date(clock() + MAIL_RETRIED_FOR_MS);
  await enqueue(db, clock(), [{ kind: RESET_REQUEST, destination: 'keyturn', payload, expiresAt }]);
}

export function resetRequestSender(installation: Installation, failures: FailureLog): Sender {
  const { db, vault } = installation;

  async function whyRefused(user: User): Promise<string | undefined> {
    if (user.disabled) return 'disabled user';
    if (user.outside) return 'user of a provider';
    if (verifiedEmail(user) === undefined) return 'no verified address';
    try {
      await countAttempt(installation, ['password reset', user.id], PER_USER);
      return undefined;
    } catch (error) {
      if (error instanceof OAuthError && error.status === 429) return 'too many requests for the account';
      throw error;
    }
  }

  return {
    kind: RESET_REQUEST,
    timeoutMs: 10 * SECOND,
    isInUse: () => true,

    async send({ payload }) {
      const opened = await vault.open(RESET_REQUEST, z.object({ sealed: z.string() }).parse(payload).sealed);
      if (opened === undefined) return 'withdrawn';
      const { name, next, address } = resetRequest.parse(JSON.parse(opened));
      const found = (await findUser(db, name)) ?? (await findUserByEmail(db, name));
      const reason = found ? await whyRefused(found) : 'unknown user';
      if (reason !== undefined) {
        failures.note({ event: 'user.password_reset_refused', subject: found?.definition.username, address, reason });
        return 'withdrawn';
      }
      return makeChange(installation, { name: 'anonymous', address }, async (change) => {
        const user = found && (await lockUserById(change.tx, found.id));
        const email = user && !user.disabled ? verifiedEmail(user) : undefined;
        if (user === undefined || email === undefined) return 'withdrawn';
        await mailLink(change, user, { purpose: 'reset', email, next, ttlMs: LINK_TTL_MS });
        return 'delivered';
      });
    },

    failureEvent: () => ({ event: 'mail.failed', details: { topic: 'reset' } }),
  };
}
