// Gives the file that imports it a server, which has no users at the start of each test.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { decodeJwt } from 'jose';
import { TOTP } from 'otpauth';
import { afterAll, beforeAll, beforeEach } from 'vitest';
import { AuthServer, TESTER } from '../../../../../test/support/auth-server.js';
import { temporaryFolder } from '../../../../../test/support/processes.js';
import { BROWSER_SETUP } from '../../../../../test/support/visitor.js';
import { checkSecondFactor } from '../../../src/identity/second-factor/manage.js';
import { findUser } from '../../../src/model/users/store.js';
import { importUsers } from '../../../src/operations/user-import/import.js';
import { readUserFiles } from '../../../src/operations/user-import/read.js';

export const TYPED = 'Pässword-1';
/** All are of `TYPED`. The last two were made with Python's hashlib and openssl. */
export const BCRYPT = '$2b$04$qaaYsKv5fPOr04M0aBAdsO4ccQjKZYaFgSq4RoQKrRtb9om5rBB9m';
export const DJANGO = 'pbkdf2_sha256$1000$CGPkIcW5qy5u7tdAx96JZg$brX2CnjuxVS9B2Z1QqWPl2lcRWq/lOppazBdPkbbwWg=';
export const ASP_NET = 'AElhlYBv72vQLVLYyIVAV41LjPF9KiWNhKFSSPDcFF7ys597XUqU0BdBHnLwW6ilWQ==';
export const PBKDF2 = {
  pbkdf2: 'IV8+zJl24gWguOjnOcABl1mUPItQJDHR0IH+VJXnJDM4bnqeEbnADOE1fE/ofWkmutkGprKCYIZQZRtncmfsPg==',
  'pbkdf2-sha256': 'VKRfD0IBsljU7XAl8M6LL2NxeOkmw8oPVxct9ugKNzVcCrypS0TU0A2t0AB8jw3AG7c9BUAzzigG76BVsNpDAw==',
  'pbkdf2-sha512': 'waUw/HJqQjwAsn6qUhYNPB9CyXACUerxazSyZWwdkWcNz/2Pw7oKg1dtV6LC7V22jAgkaf1bcLHrF3JdDO1YpQ==',
};
export const FIREBASE = {
  signerKey: 'GhjkUeobOi7alPt/P8sy1mygpUUN7BiO6F8rolIoIVC9AcSHMK6dQ4WTPSTBDVTUCqOdb70AQl9IjGynf5uwkg==',
  salt: 'ek/zjeOd1UCDPg==',
  passwordHash: 'itKMBnerXzQtb8+02Mw23IYHFrBtcQWRjV1+oKZckB88IUNjHVzjNH+ej5wYY6MAkvjj0FZZWIvC5dVwaS0Emw==',
};
export const TOTP_SECRET = 'NNSXS5DVOJXCA5DFON2CA23FPE';

export let auth: AuthServer;
beforeAll(async () => {
  auth = await AuthServer.start({ setup: { ...BROWSER_SETUP, users: [] } });
});
afterAll(() => auth.close());
beforeEach(async () => {
  await auth.installation.db.query('delete from users');
  // Each user who is shut out counts as a wrong guess, and the tests share their names.
  await auth.installation.db.query('delete from throttles');
});

export function save(content) {
  const path = join(temporaryFolder(), 'export');
  writeFileSync(path, typeof content === 'string' ? content : JSON.stringify(content, null, 2));
  return path;
}

export const loadAll = async (contents, options = {}) =>
  importUsers(auth.installation, TESTER, readUserFiles(contents.map(save), options), {
    dryRun: false,
    skipExisting: false,
    keepIds: true,
    onProgress() {},
    ...options,
  });
export const load = (content, options) => loadAll([content], options);
export const lines = (...rows) => rows.map((row) => (typeof row === 'string' ? row : JSON.stringify(row))).join('\n');
export const stored = (name) => findUser(auth.installation.db, name);
/** The names that follow the note which starts with `start`. */
export const named = ({ notes }, start) =>
  /\(\d+\): (.*)\.$/.exec(notes.find((note) => note.startsWith(start)) ?? '')?.[1].split(', ') ?? [];
export const UNCONFIRMED = 'Had not confirmed';
export const OUTSIDE = 'Left out users of an outside provider';
export const UNUSABLE = 'Had no usable password';

/** For each user: their `sub` if `TYPED` signs them in, and else why not. */
export async function outcomes() {
  const found = {};
  for (const { name } of await auth.installation.db.query("select definition ->> 'username' as name from users")) {
    const { disabled, passwordHash, hasSecondFactor } = await stored(name);
    const { body } = await auth.signIn(name, { password: TYPED, scope: 'contacts:read' });
    const why = disabled ? 'disabled' : hasSecondFactor ? 'second factor' : passwordHash ? 'wrong' : 'no password';
    found[name] = body.access_token ? decodeJwt(body.access_token).sub : why;
  }
  return found;
}

export async function takesCodeOf(name, secret) {
  const code = new TOTP({ secret }).generate({ timestamp: auth.installation.clock() });
  return checkSecondFactor(auth.installation, (await stored(name)).id, code);
}
