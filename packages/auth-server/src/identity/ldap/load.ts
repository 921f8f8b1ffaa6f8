import type { Replica } from '../../model/replica/replica.js';
import type { Installation } from '../../platform/changes/change.js';
import { lazy } from '../../platform/lazy.js';
import type { Directories } from './sign-in.js';

/** The LDAP client is loaded when a directory is first asked. */
export function directoriesOf(installation: Installation, replica: Replica): Directories {
  const load = lazy(async () => (await import('./sign-in.js')).directorySignIn(installation, replica));
  const exist = (): boolean => replica.providers.directories.length > 0;
  return { exist, signIn: async (attempt) => (exist() ? (await load())(attempt) : undefined) };
}
