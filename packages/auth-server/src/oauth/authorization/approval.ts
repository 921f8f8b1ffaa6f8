import type { Queryable } from '@keyturn/shared/service';
import type { Client } from '../../model/clients/catalog.js';
import { type Authentication, isMultiFactor, type NeedsSecondFactor } from '../../model/sessions/authentication.js';
import type { SignedIn } from '../../model/sessions/lifecycle.js';
import { holdSession } from '../../model/sessions/store.js';
import { isPasskeyRemoved } from '../../model/users/passkeys.js';
import { holdUser, type User } from '../../model/users/store.js';
import { OAuthError } from '../../platform/errors/oauth-error.js';
import type { RequestedConsent } from '../access/consent.js';

/** A user's yes in a browser, kept until the client comes for its tokens. */
export type Approval = RequestedConsent & {
  userId: string;
  userHandle: string;
  /** Absent if an earlier release stored the approval. */
  clientHandle?: string;
  sessionId: string;
  authentication: Authentication;
};

export function newApproval(
  { user, session }: SignedIn,
  client: Client,
  { scopes, audiences }: RequestedConsent,
): Approval {
  return {
    scopes,
    audiences,
    userId: user.id,
    userHandle: user.handle,
    clientHandle: client.handle,
    sessionId: session.id,
    authentication: session.authentication,
  };
}

/** Holds the user for the transaction, unless something since the approval has ended or outdated their sign-in. */
export async function holdApprover(
  tx: Queryable,
  approval: Approval,
  needsSecondFactor: NeedsSecondFactor,
): Promise<User | undefined> {
  const user = await holdUser(tx, approval.userId);
  if (user?.handle !== approval.userHandle) return undefined;
  if (needsSecondFactor(user) && !isMultiFactor(approval.authentication)) return undefined;
  if (await isPasskeyRemoved(tx, approval.authentication.passkey)) return undefined;
  return (await holdSession(tx, approval.sessionId)) ? user : undefined;
}

export function approvalEnded(): OAuthError {
  return new OAuthError(
    'invalid_grant',
    'The user was signed out, or their account changed, after they approved. Start again.',
  );
}
