import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { AuthServer, SETUP, TESTER } from '../../../../../test/support/auth-server.js';
import { temporaryFolder } from '../../../../../test/support/processes.js';
import { verifyPassword } from '../../../src/identity/passwords/hashing.js';
import { findUser } from '../../../src/model/users/store.js';
import { users } from '../../../src/operations/entries/users.js';
import { readCsv } from '../../../src/operations/user-import/csv.js';
import { importUsers } from '../../../src/operations/user-import/import.js';
import { openJson } from '../../../src/operations/user-import/json.js';
import { readUserFiles } from '../../../src/operations/user-import/read.js';
import { checkRows } from '../../../src/operations/user-import/rows.js';
import { parseJson } from '../../../src/platform/json.js';

const TYPED = 'Pässword-1';

/** Of `TYPED`. Made with Python's hashlib in ASP.NET Identity's layouts, with libxcrypt, and with Argon2's C library. */
const HASHES = {
  'ASP.NET Identity v2': 'AElhlYBv72vQLVLYyIVAV41LjPF9KiWNhKFSSPDcFF7ys597XUqU0BdBHnLwW6ilWQ==',
  'ASP.NET Identity v3, sha1': 'AQAAAAAAAAPoAAAAEG7eu1NgLmSLrxnxTVevmZvGjdfauPeogR+9BxKUFO2irK6PoF22zQ/VDcvt3xkW0Q==',
  'ASP.NET Identity v3, sha256': 'AQAAAAEAACcQAAAAEGitDY67QaFgjw5G/lDQDlO1t8/Q5Ssbtg+3jRh7WLDnkj8nMHvwwVNtGqKpRgNZaQ==',
  'ASP.NET Identity v3, sha512': 'AQAAAAIAAYagAAAAEIrF49sPbpC1U0DwI51zk53R0VH5Jfy3LUd+/P+4yy07iJNCmaWBmKx8m2RSTtdjDw==',
  'bcrypt 2a': '$2a$04$7brdxzoyNN.zDNA3195xIuNCCDivAgrdC0hTpGVN/raIW.U3wPphK',
  'bcrypt 2b': '$2b$04$qaaYsKv5fPOr04M0aBAdsO4ccQjKZYaFgSq4RoQKrRtb9om5rBB9m',
  'bcrypt 2y': '$2y$04$EaPALF3aDpAk4kcJs1CXweMYbgRN/w0n0q7zvJ7CMtZrmg0okUQuW',
  Argon2id: '$argon2id$v=19$m=256,t=3,p=4$IWQqbuin9T78F8rBw3Cerw$cKx2qp0s6zP15+VnN+YB69bxWS6fCPmSPg/qikmM7kc',
  Argon2i: '$argon2i$v=19$m=256,t=3,p=4$Xwck7SNO3+TbzeOsKKp14w$NcS8ns6KeVjpt4E3Gn/L1NRjCwVljxPBdopY0L3vsNs',
  Argon2d: '$argon2d$v=19$m=256,t=3,p=4$LqHi7ZqITwOqevWyDX0A5A$eXK7RdhARiVqP1eeA2uTGlKOqGm7YADnld813c4TxyQ',
  'Argon2i, version 16': '$argon2i$v=16$m=256,t=2,p=1$hY9IVmn8/B4$DRZh+SPS5eMOeldbo/e+3g',
  'Argon2i without a version': '$argon2i$m=256,t=2,p=1$hY9IVmn8/B4$DRZh+SPS5eMOeldbo/e+3g',
  'Argon2id with its costs in another order':
    '$argon2id$v=19$m=256,p=4,t=3$IWQqbuin9T78F8rBw3Cerw$cKx2qp0s6zP15+VnN+YB69bxWS6fCPmSPg/qikmM7kc',
};
/** Of `TYPED` too. Made with Django 5.2, htpasswd, slappasswd and openssl. */
const MORE_HASHES = {
  "Django's PBKDF2": 'pbkdf2_sha256$1000$CGPkIcW5qy5u7tdAx96JZg$brX2CnjuxVS9B2Z1QqWPl2lcRWq/lOppazBdPkbbwWg=',
  "Django's PBKDF2 with SHA-1": 'pbkdf2_sha1$1000$IcaQ77zLtQ89TcMfP8nxoP$YDTC2Cod9CjWZ+jan45ujuf6CWw=',
  "Django's Argon2":
    'argon2$argon2id$v=19$m=256,t=2,p=8$TXVLQmtraVpoMWtwa3BrWTVMTzdVeA$M92SzRVNkHuRMqhu8P8/KBC7XvQoEuind74o1RdA5qQ',
  "Django's bcrypt": 'bcrypt$$2b$04$wkSG01cdCdV9tFkEXsk6I.9wPwwjsBa7oqfSGqcOhpeMfeiqMb0VG',
  "Django's bcrypt after SHA-256": 'bcrypt_sha256$$2b$04$VRJEwljnZyrTTx3zXLclAeLsvE4EzDGOMg/k1oCe6EfaWj5TdIbJS',
  "Django's scrypt":
    'scrypt$1024$dPT28sQahRi8noHE5Bg4Db$8$5$xfLoMiMHZeir+OWMvcIRSrjqp57RkiK1U7aNfG9xIHopL10r3tRgCNdDwmPdDE7IvsqQHHVtQKie1UgIzPgoMg==',
  "Apache's MD5": '$apr1$DBi0Ex40$XidyPSGgKrlP8JriWdwbk0',
  'MD5 crypt': '{CRYPT}$1$hOywP3rN$fsnqpuNF2MGRo4yDqvOh0/',
  'SHA-1': '{SHA}VxQ8rnFVIrQatGVMAovBePkz3dA=',
  'salted SHA-1': '{SSHA}1EEgn/0ahFGSHIpgSTmsNkLLFnVXJoPU',
  "Spring's bcrypt": `{bcrypt}${HASHES['bcrypt 2a']}`,
  "OpenLDAP's Argon2": `{ARGON2}${HASHES.Argon2i}`,
};
const BCRYPT = HASHES['bcrypt 2b'];

let auth: AuthServer;
beforeAll(async () => {
  auth = await AuthServer.start({ setup: { ...SETUP, users: [] } });
});
afterAll(() => auth.close());
beforeEach(async () => {
  await auth.installation.db.query('delete from users');
});

function save(content) {
  const path = join(temporaryFolder(), 'users');
  writeFileSync(path, content);
  return path;
}

const load = async (content, options = {}) =>
  importUsers(auth.installation, TESTER, readUserFiles([save(content)]), {
    dryRun: false,
    skipExisting: false,
    onProgress() {},
    ...options,
  });

function parse(content, encoding) {
  const { users, problems } = checkRows(readUserFiles([save(content)], { encoding }).rows, { now: 0 }, () => {});
  return [...problems.map(({ place, message }) => `${place}: ${message}`), ...users.map(({ input }) => input)];
}

function entriesOf(read) {
  const entries = [];
  read((place, fields) => entries.push({ place, values: Object.fromEntries(fields) }));
  return entries;
}

const count = async () => (await auth.installation.db.query('select from users')).length;
const storedHash = async (name) => (await findUser(auth.installation.db, name)).passwordHash;
const signIn = (name, password = TYPED) => auth.signIn(name, { password, scope: 'contacts:read' });
const many = (length) => `username\n${Array.from({ length }, (_, index) => `user${index}`).join('\n')}`;

describe('an imported hash', () => {
  test.each(Object.entries({ ...HASHES, ...MORE_HASHES }))(
    'of %s signs in, and is upgraded by that alone',
    async (name, hash) => {
      await load(JSON.stringify([{ username: name, password_hash: hash }]));
      expect((await signIn(name, 'Password-1')).status).toBe(400);
      expect(await storedHash(name)).toBe(hash);
      expect((await signIn(name)).status).toBe(200);
      const upgraded = await storedHash(name);
      expect(upgraded).toMatch(/^\$argon2id\$v=19\$m=19456,/);
      expect((await signIn(name)).status).toBe(200);
      expect(await storedHash(name)).toBe(upgraded);
    },
  );

  test('is upgraded under several first sign-ins at once, which all succeed and stay signed in', async () => {
    await load(`username,hash\nann,${BCRYPT}`);
    const { handle } = await findUser(auth.installation.db, 'ann');
    for (const { status, body } of await Promise.all([1, 2, 3, 4].map(() => signIn('ann')))) {
      expect(status).toBe(200);
      expect(await auth.isActive(body.access_token)).toBe(true);
    }
    expect(await findUser(auth.installation.db, 'ann')).toMatchObject({ handle });
  });

  test('is not upgraded over a password that was changed meanwhile, and that sign-in fails', async () => {
    await load(`username,hash\nann,${BCRYPT}`);
    const { db } = auth.installation;
    const waiting = () =>
      db.query(`select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`);
    const { changing, signingIn } = await db.transaction(async (tx) => {
      await tx.query('select from users for update');
      const changing = users.update(auth.installation, TESTER, 'ann', { password: 'a new password' });
      await expect.poll(waiting).toHaveLength(1);
      const signingIn = signIn('ann');
      await expect.poll(waiting).toHaveLength(2);
      return { changing, signingIn };
    });
    await changing;
    expect((await signingIn).status).toBe(400);
    expect((await signIn('ann', 'a new password')).status).toBe(200);
  });

  test('of a disabled user neither signs in nor is upgraded', async () => {
    await load(`username,hash,active\nann,${BCRYPT},no`);
    expect((await signIn('ann')).status).toBe(400);
    expect(await storedHash('ann')).toBe(BCRYPT);
  });

  test("of decomposed accents, or of more than bcrypt's 72 bytes, matches as it did before", async () => {
    expect(await verifyPassword('$2b$04$ZTdRIoS7A38KPOr.7EXOF.r8S6G46ezpEzsBPVra.mmdXwKc20GZu', TYPED)).toBe(true);
    expect(
      await verifyPassword('$2b$04$dSJKuDj64weEkEHa7JfLYeiVQhSHzjVZVEps.nRXyTaePpvi41aau', 'long '.repeat(20)),
    ).toBe(true);
  });

  test.each([
    [BCRYPT.slice(0, -1), 'not a complete'],
    [HASHES.Argon2id.slice(0, -2), 'not a complete'],
    [HASHES['ASP.NET Identity v2'].slice(0, 64), 'not a complete'],
    [HASHES['ASP.NET Identity v3, sha256'].slice(0, 56), 'not a complete'],
    ['5f4dcc3b5aa765d61d8327deb882cf99', 'not a complete'],
    [BCRYPT.replace('$04$', '$16$'), 'too high a cost'],
    [HASHES.Argon2id.replace('m=256', 'm=4194304'), 'too high a cost'],
    [MORE_HASHES["Django's PBKDF2"].slice(0, -4), 'not a complete'],
    [MORE_HASHES["Django's PBKDF2"].replace('$1000$', '$2000001$'), 'too high a cost'],
    [MORE_HASHES["Django's scrypt"].replace('$1024$', '$1000$'), 'not a complete'],
    [MORE_HASHES["Django's scrypt"].replace('$1024$', '$262144$'), 'too high a cost'],
    [{ toString: null }, 'must be text'],
  ])('%j is refused', (hash, message) => {
    expect(parse(JSON.stringify([{ username: 'ann', hash }]))).toEqual([expect.stringContaining(message)]);
  });

  test('in a column named password is refused, where a password is hashed', async () => {
    for (const hash of [
      ...Object.values(HASHES),
      'pbkdf2:sha256:600000$salt$0123456789',
      MORE_HASHES["Spring's bcrypt"],
      'W6ph5Mm5Pz8GgiULbPgzG37mj9g=',
    ])
      expect(parse(`username;password\nann;${hash}`)).toEqual([expect.stringContaining('looks like a hash')]);
    await load('username,password\nann," $ecret$, with spaces "');
    expect((await signIn('ann', ' $ecret$, with spaces ')).status).toBe(200);
  });
});

describe('a file', () => {
  const CSV = 'username,name,roles\nzoë,"Zoë, née Šimek",Editor\nbob,,\n';
  const USERS = [
    { username: 'zoë', name: 'Zoë, née Šimek', roles: ['Editor'] },
    { username: 'bob', roles: [] },
  ];
  const WINDOWS_1252 = Buffer.from(CSV.replace('Š', '\x8a'), 'latin1');

  test.each(
    Object.entries({
      'in UTF-8': CSV,
      'with a byte-order mark and CRLF': `\ufeff${CSV.replaceAll('\n', '\r\n')}`,
      'in UTF-16': Buffer.from(`\ufeff${CSV}`, 'utf16le'),
      'in big-endian UTF-16': Buffer.from(`\ufeff${CSV}`, 'utf16le').swap16(),
      'with semicolons': 'sep=;\nusername;name;roles\nzoë;Zoë, née Šimek;Editor\nbob;;',
      'with tabs and NULL': 'username\tname\troles\nzoë\tZoë, née Šimek\tEditor\nbob\tNULL\t\\N',
      'with other headings': CSV.replace('username,name,roles', ' User Name ,DISPLAY_NAME,Role'),
      'with a title and empty rows': `User,,\n\n${CSV.replace('bob', ',,\n\nbob')}\n,,\n`,
      'of JSON': JSON.stringify(USERS),
      'of JSON with a wrapper': `\ufeff ${JSON.stringify({ users: USERS })}`,
    }),
  )('%s is read', (_, content) => {
    expect(parse(content)).toEqual(USERS);
  });

  test.each([
    ['windows-1252', WINDOWS_1252],
    ['utf-16le', Buffer.from(CSV, 'utf16le')],
    ['utf-16be', Buffer.from(CSV, 'utf16le').swap16()],
  ])('in %s without a byte-order mark asks for --encoding, and is read with it', (encoding, bytes) => {
    expect(() => parse(bytes)).toThrow(new RegExp(`line [12]: .*--encoding.*${encoding}`));
    expect(parse(bytes, encoding)).toEqual(USERS);
  });

  test('is read in any code page that is named, unless a byte-order mark says otherwise', () => {
    expect(parse(Buffer.from('username\n\xa3ukasz', 'latin1'), 'windows-1250')).toMatchObject([{ username: 'Łukasz' }]);
    expect(parse(Buffer.from('username\nzo\x89', 'latin1'), 'cp850')).toMatchObject([{ username: 'zoë' }]);
    expect(parse(`\ufeff${CSV}`, 'windows-1252')).toEqual(USERS);
    expect(() => parse(CSV, 'ansi')).toThrow('There is no encoding "ansi"');
  });

  test.each(['utf8', 'utf16le'])('in valid %s may hold the replacement character', (encoding) => {
    expect(parse(Buffer.from('\ufeffusername,name\nann,A\ufffd', encoding))).toMatchObject([{ name: 'A\ufffd' }]);
  });

  test.each(['NULL', 'null', '\\N', '(null)', '[NULL]', '<null>'])('spells an empty cell as %s', (none) => {
    const table = `email,encrypted_password,phone,name,roles,deleted_at\nann@example.com${`,${none}`.repeat(5)}`;
    expect(parse(table)).toEqual([{ username: 'ann@example.com', email: 'ann@example.com', roles: [] }]);
  });

  test('has one user named NULL, but not two', () => {
    const names = (rows) => parse(`username,email,surname\n${rows}`).map((user) => [user.username, user.family_name]);
    expect(names('NULL,a@example.com,NULL')).toEqual([['NULL', 'NULL']]);
    expect(names('NULL,a@example.com,Null\nNULL,b@example.com,null')).toEqual([
      ['a@example.com', 'Null'],
      ['b@example.com', undefined],
    ]);
  });

  test('with some user names takes the addresses of the others', () => {
    const users = [{ username: 'ann', email: 'a@example.com' }, { email: 'b@example.com' }];
    expect(parse(JSON.stringify(users))).toMatchObject([{ username: 'ann' }, { username: 'b@example.com' }]);
  });

  test('of one user on each line may have any of the headings', () => {
    const ann = '{"login":"ann","mail":"a@example.com"}';
    expect(parse(ann)).toMatchObject([{ username: 'ann', email: 'a@example.com' }]);
    expect(parse(`${ann}\n{"login":"bob"}\n`)).toMatchObject([{ username: 'ann' }, { username: 'bob' }]);
  });

  test('in UTF-8 with one stray byte is refused at that line', () => {
    const bytes = Buffer.concat([Buffer.from(CSV), Buffer.from('ren\xe9,,', 'latin1')]);
    expect(() => parse(bytes)).toThrow(/line 4: .*--encoding/);
  });

  test('without user names takes the e-mail addresses, and no row of data for its headings', () => {
    expect(parse('email,role\nann@example.com,user')).toEqual([
      { username: 'ann@example.com', email: 'ann@example.com', roles: ['user'] },
    ]);
    expect(() => parse('account,name,role\nann,Ann,user\nbob,Bob,admin')).toThrow('needs a heading row');
  });

  test('loses no row to a stray quote, and gains no user from a footer', () => {
    expect(parse('username,note\nann,6" tall')).toMatchObject([{ username: 'ann' }]);
    expect(() => parse('username,note\nann,"tall\nbob,"short"')).toThrow('Row 2: a quote is not closed');
    expect(parse('username,note\n(0 rows)')).toEqual([expect.stringContaining('row 2: has no ","')]);
  });

  test.each([
    ['', 'needs a heading row'],
    ['username\n', 'holds no users'],
    ['username,login\nann,ann', 'two columns hold username'],
    ['username,password\nann,x\nbob,"secret', 'Row 3: a quote is not closed'],
    ['[{"username": "ann",\n"password": "secret",}]', 'not valid JSON, at line 2'],
    ['{"users": [\n{},\n{}],\n"password": "secret",}', 'not valid JSON, at line 4'],
    ['[\n{"username": "ann"},\n]', 'at line 2: a comma has no value after it'],
    ['[\n{"username": "a,}",\n"groups": ["secret",\n]}]', 'at line 3: a comma has no value after it'],
    ['[\n{"username": "http://a"},\n// secret\n{}]', 'at line 3: JSON has no comments'],
    ['[{"username": "ann",\n\u00a0"password": "secret"}]', 'at line 2: there is a no-break'],
    ['[{"username": "ann",\n"password": \u201csecret\u201d}]', 'at line 2: JSON takes only straight double quotes'],
    ['{"email": "a@example.com"}\n{"email": "secret",}', 'at line 2: a comma has no value'],
    ['[\n{},\n{"name": "łż"},\n{}\n{"password": "secret"}]', 'at line 5: a comma, quote or bracket is missing'],
    ['[\n{},\n{"password": "a\\secret"}]', 'at line 3: a backslash in quotes must be written twice'],
    ['[\n{"password": "secret},\n{}]', 'at line 2: a quote is not closed on its line'],
    ['{"users": [\n{},\n{"password": "secret"}\n\n', 'at line 3: a comma, quote or bracket is missing'],
    ['[ ]', 'holds no users'],
    ['{"people": []}', 'must be a list of users'],
    ['PK\x03\x04\x14\0', 'save it as CSV'],
    ['\x1f\x8b\x08\0', 'unpack it'],
  ])('%j is refused with the cause', (content, message) => {
    expect(() => parse(content)).toThrow(message);
    expect(() => parse(content)).not.toThrow('secret');
  });

  test('past a limit is refused', () => {
    expect(() => parse(`username\n${','.repeat(100_001)}`)).toThrow('Line 2 has more than 100000');
    expect(() => parse(`username${'\na'.repeat(500_001)}`)).toThrow('more than 250000 users');
    expect(() => parse(`[{}${',0'.repeat(250_000)}]`)).toThrow('more than 250000 users');
    const deep = `${'['.repeat(49_000)}${']'.repeat(49_000)}`;
    expect(() => parse(`[{"disabled": ${deep},}]`)).toThrow('at line 1: its brackets are nested too deeply');
    expect(parse(`[{"username": "ann", "disabled": ${deep}}]`)).toEqual(['user 1: disabled: must be true or false']);
  });

  test('of JSON may have 100,000 characters in a user, and 4,000,000 beside the users', () => {
    const user = (length) => `${'{"username":"ann"'.padEnd(length - 1)}}`;
    expect(parse(`[${user(100_000)}]`)).toMatchObject([{ username: 'ann' }]);
    expect(() => parse(`[{},\n${user(100_001)}]`)).toThrow('User 2, from line 2, has more than 100000 characters');
    const wrapped = (length) => `${'{"users":[]'.padEnd(length - 1).replace('[]', `[${user(20)}]`)}}`;
    expect(parse(wrapped(4_000_000))).toMatchObject([{ username: 'ann' }]);
    expect(() => parse(wrapped(4_000_001))).toThrow('more than 4000000 characters');
  });

  test('of JSON keeps every character of a value, wherever it falls in a large file', () => {
    const name = '\ufeffł\u2028🔑\ufeff'.repeat(50);
    const users = Array.from({ length: 400 }, (_, index) => ({ username: `u${index}`, name }));
    for (const text of [JSON.stringify({ users }), users.map((user) => JSON.stringify(user)).join('\n')])
      expect(entriesOf(openJson(text).read).map(({ values }) => values)).toEqual(users);
  });

  test('of any JSON is cut into the users that JSON.parse finds, or refused as it is by that', () => {
    const name = fc.string({ unit: fc.constantFrom(...'a"\\,:[]{} '), maxLength: 5 });
    const other = fc.oneof(fc.jsonValue({ maxDepth: 2 }), fc.constantFrom('users', { users: [1] }));
    const list = fc.array(fc.record({ username: name, other }), { minLength: 1, maxLength: 4 });
    const document = fc.oneof(list, fc.record({ before: other, users: list, after: other }));
    const property = fc.property(document, fc.nat(2), fc.nat(), (json, indent, cut) => {
      const text = JSON.stringify(json, null, indent);
      const names = (json.users ?? json).map(({ username }) => ({ username }));
      expect(entriesOf(openJson(text).read).map(({ values: { username } }) => ({ username }))).toEqual(names);
      const damaged = text.slice(0, cut % text.length) + text.slice((cut % text.length) + 1);
      if (parseJson(damaged) === undefined) expect(() => entriesOf(openJson(damaged).read)).toThrow('not valid JSON');
    });
    fc.assert(property, { seed: 7, numRuns: 500 });
  });

  test('of any cells, written as a spreadsheet does, is read back with its row numbers', () => {
    const cell = fc.string({ unit: fc.constantFrom(...'aé🔑,;|\t\n\' "'), maxLength: 6 });
    const table = fc.array(fc.tuple(cell, cell, cell), { maxLength: 5 });
    const property = fc.property(table, fc.constantFrom(...',;\t|'), fc.boolean(), (rows, delimiter, quoteAll) => {
      const write = (text) =>
        quoteAll || /^\s|["\n]|\s$/.test(text) || text.includes(delimiter) ? `"${text.replaceAll('"', '""')}"` : text;
      const text = [['Export'], ['username', 'name', 'password'], ...rows].map((row) => row.map(write).join(delimiter));
      expect(entriesOf((take) => readCsv(text.join('\n'), take))).toEqual(
        rows.flatMap(([username, name, password], index) =>
          (username + name + password).trim()
            ? [{ place: `row ${index + 3}`, values: { username, name, password } }]
            : [],
        ),
      );
    });
    fc.assert(property, { seed: 7, numRuns: 150 });
  });
});

describe('an import', () => {
  test('names each bad row, and stores none', async () => {
    await load('username\ntaken');
    const rows = [
      'username,email,disabled,age',
      'ann,,',
      '',
      'bob,no-address,',
      'ANN,,',
      'Taken,,',
      'eve,,maybe',
      'a,b,c,d,e',
    ];
    expect((await load(rows.join('\n')).catch((error) => error.message)).split('\n')).toEqual([
      'These columns are not imported: age.',
      'row 4: email: must be an e-mail address',
      'row 5: username: is the same as in row 2',
      expect.stringContaining('row 6: this user exists already'),
      'row 7: disabled: must be true or false',
      expect.stringContaining('row 8: has more cells'),
      'Nothing was imported.',
    ]);
    expect(await count()).toBe(1);
  });

  test('names the first 100 bad rows and 5 problems of each, and counts the rest', async () => {
    await load('username\ntaken');
    const bad = Array(150).fill({ username: 'ann', roles: [1, 2, 3, 4, 5, 6, 7] });
    const lines = (await load(JSON.stringify([{ username: 'taken' }, ...bad])).catch(String)).split('\n');
    expect(lines[0]).toContain('user 1: this user exists already');
    expect(lines.slice(99)).toEqual([
      expect.stringMatching(/^user 100: (roles\[[0-4]\]: [^;]+; ){5}and 2 more$/),
      '... and 51 more.',
      'Nothing was imported.',
    ]);
  });

  test('stores none if a name in a late batch is taken while it runs', async () => {
    const { db } = auth.installation;
    const { importing } = await db.transaction(async (tx) => {
      await tx.query(`insert into users values ('id', 'user2400', '{}', null, false, '', now())`);
      const importing = load(many(2500)).catch(String);
      await expect
        .poll(() =>
          db.query(`select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`),
        )
        .toHaveLength(1);
      return { importing };
    });
    expect(await importing).toContain('created during the import');
    expect(await count()).toBe(1);
  });

  test('reports its progress, and can leave existing users as they are', async () => {
    await load(`username,hash\nuser0,${BCRYPT}`);
    const stored = [];
    const onProgress = (step, done, total) => step === 'Storing users' && stored.push(`${done}/${total}`);
    expect(await load(many(2501), { skipExisting: true, onProgress })).toMatchObject({ imported: 2500, skipped: 1 });
    expect(stored).toEqual(['2000/2500', '2500/2500']);
    expect(await storedHash('user0')).toBe(BCRYPT);
  });

  test('from the command line names who is disabled, and counts those who cannot reset by mail', async () => {
    const input = 'username,email,email_verified,disabled\nann,ann@example.com,no,no\nbob,bob@example.com,yes,yes';
    const { stdout } = await auth.cli(['users', 'import', save(input), '--dry-run']);
    expect(stdout).toMatch(/Disabled: 1\. They are: bob\.\nWith an unverified address.*: 1\./);
  });

  test('from the command line changes nothing in a dry run, and is audited in a real one', async () => {
    const input = `username,hash,roles\nann,${BCRYPT},Administrator\nbob,,`;
    const dry = await auth.cli(['users', 'import', save(input), '--dry-run']);
    expect(dry).toMatchObject({ code: 0, stdout: expect.stringMatching(/would import 2.*\nWithout a password: 1/) });
    expect(await count()).toBe(0);
    const { stdout } = await auth.cli(['--json', 'users', 'import', '-'], { input });
    expect(JSON.parse(stdout)).toMatchObject({ imported: 2, skipped: 0, without_password: 1, notes: [] });
    expect(
      await auth.installation.db.query(`select event, details from audit_events where actor like 'cli:%'`),
    ).toEqual([{ event: 'user.imported', details: { count: 2, roles: ['Administrator'] } }]);
    expect((await signIn('bob', '')).status).toBe(400);
  });
});
