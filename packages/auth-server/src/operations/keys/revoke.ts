import { DatabaseUnavailableError } from '@keyturn/shared/service';
import { activePairs } from '../../model/keys/lifecycle.js';
import { asSigning, type KeyRevocation, maintainKeys, revokeKeys } from '../../model/keys/manage.js';
import { publishedKeys } from '../../model/keys/store.js';
import { type Actor, type Installation, makeChange } from '../../platform/changes/change.js';
import { ChangeLockBusyError } from '../../platform/errors/change-lock-busy.js';

/**
 * Revokes keys without first waiting for an RSA key to be made. A spare takes the empty place. If there is none, or if
 * all keys are revoked and so no spare is trusted, the revocation commits alone and a second change brings new keys.
 * Replicas hold token requests while an algorithm has no key at all, and step in if the second change never comes.
 */
export async function revokeSigningKeys(
  installation: Installation,
  actor: Actor,
  which: { kid: string } | 'all',
): Promise<KeyRevocation> {
  const { result, lacking } = await makeChange(installation, actor, async (change) => {
    const result = await revokeKeys(change, which, { deferRsaKeys: true });
    const pairs = activePairs(await publishedKeys(change.tx));
    const lacking = result.revoked.filter(
      ({ alg, was }) => was !== 'retired' && !pairs.some(({ current }) => current.alg === alg),
    );
    return { result, lacking };
  });
  if (lacking.length === 0) return result;

  try {
    const heirs = await makeChange(installation, actor, async (change) => {
      await maintainKeys(change);
      return (await publishedKeys(change.tx))
        .filter(({ alg, state }) => state === 'current' && lacking.some((key) => key.alg === alg && key.was === state))
        .filter(({ alg }) => !result.signing.some((heir) => heir.alg === alg))
        .map((key) => asSigning(key, change.policy));
    });
    return { ...result, signing: [...result.signing, ...heirs] };
  } catch (error) {
    // The keys are revoked, which an error would deny. The result shows if nothing signs in their place.
    if (error instanceof DatabaseUnavailableError || error instanceof ChangeLockBusyError) return result;
    throw error;
  }
}
