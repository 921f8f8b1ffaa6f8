import pLimit from 'p-limit';
import type { Installation } from '../../installation/change.js';
import { unavailable } from '../../oauth-error.js';
import type { Replica } from '../../replica/replica.js';
import { admitGuess, type Guesser } from '../../throttle/guesses.js';
import type { User } from '../../users/store.js';
import { admitOutsider, outsideName } from '../accounts.js';
import type { DirectoryProvider } from '../live.js';

const PARALLEL = 3;
const MAX_WAITING = 128;

export type PasswordResult = { user: User } | { subject?: string; reason: string };

export type Directories = {
  exist(): boolean;
  /** Yields nothing when no directory has the name. */
  signIn(username: string, password: string, guesser: Guesser): Promise<PasswordResult | undefined>;
};

/** It has its own queue, so that a directory that hangs does not hold up local users. */
export function directorySignIn(installation: Installation, replica: Replica): Directories {
  const queue = pLimit(PARALLEL);

  async function signInAt(
    provider: DirectoryProvider,
    login: string,
    password: string,
    guesser: Guesser,
  ): Promise<PasswordResult | undefined> {
    const { name } = provider.definition;
    const entry = await provider.directory.findByLogin(login);
    if (entry === undefined) return undefined;
    // A directory finds one person under many spellings, each of which would otherwise get its own guesses.
    const guess = await admitGuess(installation, { ...guesser, account: `${name}\n${entry.profile.subject}` });
    const subject = outsideName(name, entry.profile);
    if (!(await provider.directory.acceptsPassword(entry.dn, password))) {
      await guess.failed();
      return { subject, reason: 'wrong password' };
    }
    const user = entry.disabled
      ? undefined
      : await admitOutsider(installation, provider.definition.name, entry.profile);
    if (user === undefined) return { subject, reason: 'disabled or not allowed' };
    await guess.succeeded();
    return { user };
  }

  const signIn: Directories['signIn'] = async (username, password, guesser) => {
    const typed = username.trim().normalize();
    const [, prefix = '', rest = ''] = /^([^/\\]+)[/\\](.+)$/s.exec(typed) ?? [];
    const { directories } = replica.providers;
    const named = directories.filter(({ definition }) => definition.name === prefix.toLowerCase());
    if (directories.length === 0 || typed === '') return undefined;
    if (queue.pendingCount >= MAX_WAITING) throw unavailable('Too many sign-ins are waiting. Try again.');

    return queue(async () => {
      // The first directory that has the name decides, so that a password goes to one place only.
      for (const provider of named.length > 0 ? named : directories) {
        const result = await signInAt(provider, named.length > 0 ? rest : typed, password, guesser);
        if (result !== undefined) return result;
      }
      return undefined;
    });
  };

  return { exist: () => replica.providers.directories.length > 0, signIn };
}
