import ipaddr from 'ipaddr.js';
import type { Installation } from '../installation/change.js';
import { tooManyRequests } from '../oauth-error.js';
import { DAY, HOUR, MINUTE, SECOND } from '../time.js';
import { addDebts, isFamiliar, makeFamiliar, readDebts } from './store.js';

/** A counted try costs time, which passes by itself. `burst` tries are free, and then one for each `costMs`. */
export type Limit = { burst: number; costMs: number };

/** One account from one source. */
const PAIR: Limit = { burst: 10, costMs: 30 * SECOND };
/** All accounts from one network, except those that have signed in from it. */
const NETWORK: Limit = { burst: 100, costMs: 3 * SECOND };
/**
 * One account from everywhere. Passing this limit refuses nobody, or strangers could lock the user out. It makes each
 * failure from an unfamiliar source cost more, so a source with no failures still gets its try.
 */
const ACCOUNT: Limit = { burst: 30, costMs: 2 * MINUTE };
const COST_UNDER_ATTACK = 15 * MINUTE;
const FAMILIAR_FOR = 90 * DAY;

export type Guesser = {
  /** What is being guessed at, such as a user's normalised name. It need not exist. */
  account: string;
  address: string;
  /** The way in, such as a client. The guesser must not be able to make up new ones. */
  channel: string;
};

export type Guess = { failed(): Promise<void>; succeeded(): Promise<void> };

/** Throws 429 while the guesser has to wait. The counts are in the database, so all replicas share them. */
export async function admitGuess({ db, vault, clock }: Installation, guesser: Guesser): Promise<Guess> {
  const key = (...parts: string[]): string => vault.hash('throttle', JSON.stringify(parts));
  const from = networkOf(guesser.address);
  const pair = key('pair', guesser.account, from, guesser.channel);
  const network = key('network', from);
  const account = key('account', guesser.account);

  const debts = await readDebts(db, [pair, network, account], clock());
  const waitFor = (name: string, { burst, costMs }: Limit): number => (debts.get(name) ?? 0) - (burst - 1) * costMs;
  const isStranger = async (): Promise<boolean> => !(await isFamiliar(db, pair, clock()));

  const networkWait = waitFor(network, NETWORK) > 0 && (await isStranger()) ? waitFor(network, NETWORK) : 0;
  const wait = Math.max(waitFor(pair, PAIR), networkWait);
  if (wait > 0) throw tooManyRequests('Too many failed attempts.', wait);

  return {
    async failed() {
      const underAttack = waitFor(account, ACCOUNT) > 0 && (await isStranger());
      const charges = [
        { key: pair, costMs: underAttack ? COST_UNDER_ATTACK : PAIR.costMs, maxDebtMs: HOUR },
        { key: network, costMs: NETWORK.costMs, maxDebtMs: 10 * MINUTE },
        { key: account, costMs: ACCOUNT.costMs, maxDebtMs: 2 * HOUR },
      ];
      await addDebts(db, charges, clock());
    },
    succeeded: () => makeFamiliar(db, pair, clock() + FAMILIAR_FOR),
  };
}

/** One subscriber has a whole IPv6 /64. */
export function networkOf(address: string): string {
  if (!ipaddr.isValid(address)) return 'unknown';
  const parsed = ipaddr.process(address);
  return parsed instanceof ipaddr.IPv6
    ? `${parsed.parts
        .slice(0, 4)
        .map((part) => part.toString(16))
        .join(':')}::/64`
    : parsed.toString();
}
