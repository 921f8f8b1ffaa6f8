import { isDirectory } from '../model/providers/catalog.js';
import { authorityOf } from '../model/providers/outside-definition.js';
import type { Replica } from '../model/replica/replica.js';
import { findUserById, type User } from '../model/users/store.js';
import type { Installation } from '../platform/changes/change.js';
import { admitOutsideUser, denyOutsideUser } from './outside-users.js';

/**
 * The user as they are now, if they may still sign in. Call it outside any transaction, before going on from an
 * earlier sign-in. Throws when their directory cannot be asked.
 */
export type RecheckUser = (user: User | string) => Promise<User | undefined>;

export function userRechecker(
  installation: Installation,
  replica: Pick<Replica, 'providers' | 'confirmFresh'>,
): RecheckUser {
  return async (given) => {
    const user = typeof given === 'string' ? await findUserById(installation.db, given) : given;
    if (user === undefined || user.disabled) return undefined;
    if (user.outside === null) return user;

    const { provider: name, profile: stored } = user.outside;
    // A provider that was added a moment ago is not to be taken for one that is gone.
    if (replica.providers.named(name) === undefined) await replica.confirmFresh(true);
    const provider = replica.providers.named(name);
    if (provider && isDirectory(provider)) {
      const [{ admitDirectoryUser }, { directoryOf }] = await Promise.all([
        import('./ldap/accounts.js'),
        import('./ldap/directory.js'),
      ]);
      const entry = await directoryOf(provider, installation.clock).findBySubject(stored.subject);
      if (entry && !entry.whyInactive) return admitDirectoryUser(installation, provider, entry.profile, user);
    }
    // An outside provider cannot be asked without the browser. The operator may have pointed it at another service.
    else if (provider && stored.subject.startsWith(`${authorityOf(provider.definition)} `))
      return admitOutsideUser(installation, name, stored, user);
    return denyOutsideUser(installation, name, user);
  };
}
