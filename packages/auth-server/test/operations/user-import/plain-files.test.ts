import { describe, expect, test } from 'vitest';
import { readUserFiles } from '../../../src/operations/user-import/read.js';
import {
  ASP_NET,
  auth,
  BCRYPT,
  lines,
  load,
  loadAll,
  named,
  OUTSIDE,
  outcomes,
  save,
  stored,
  TYPED,
  UNUSABLE,
} from './support.js';

describe('a plain file', () => {
  test('gives a keyturn: role only with the flag, and names its holders either way', async () => {
    const file = save('username,roles\nann,"Editor, keyturn:admin"\nbob,Editor');
    const run = async (...flags) => (await auth.cli(['users', 'import', file, ...flags])).stdout;
    expect(await run()).toMatch(/--keep-keyturn-roles.*\(1\): ann\./);
    expect((await stored('ann')).definition.roles).toEqual(['Editor']);
    await auth.installation.db.query('delete from users');
    expect(await run('--keep-keyturn-roles')).toContain('Get a keyturn: role (1): ann.');
    expect((await stored('ann')).definition.roles).toEqual(['Editor', 'keyturn:admin']);
  });

  test.each([
    ['active', 'yes', ''],
    ['active', 'yes', 'NULL'],
    ['confirmed_at', '2024-01-01 10:00:00', ''],
    ['confirmed_at', '14.03.2024 10:00', '0'],
    ['confirmed_at', '1710410400', 'null'],
    ['confirmed', 'true', 'false'],
    ['blocked', '0000-00-00 00:00:00', '2024-01-01 10:00:00'],
    ['banned_until', 'null', 'infinity'],
    ['expires_at', '2999-01-01', '2001-01-01'],
  ])('lets in by %s = %j, and not by %j', async (heading, open, shut) => {
    const rows = [`1,ann,${BCRYPT},${open}`, `2,bob,${BCRYPT},${shut}`.replace(/,$/, '')];
    expect(await load(lines(`id,username,hash,${heading}`, ...rows))).toMatchObject({ disabled_users: ['bob'] });
    expect(await outcomes()).toEqual({ ann: '1', bob: 'disabled' });
  });

  test.each(['maybe', '0001-01-01T00:00:00', '1/1/1970'])('does not take %s for a confirmation', async (value) => {
    await expect(load(`id,username,confirmed\n1,ann,${value}`)).rejects.toThrow('row 2: confirmed: must be');
  });

  test('refuses two status columns with one heading', async () => {
    await expect(load('id,login,primary email,status,Status\n1,ann,,SUSPENDED,ACTIVE')).rejects.toThrow(
      'headed Status',
    );
  });

  test('leaves out who has a provider and no password', async () => {
    const table = lines('id,username,hash,provider', '1,ann,,google', `2,bob,${BCRYPT},google`, '3,eve,,local');
    expect(named(await load(table, { columns: ['outside_provider=provider'] }), OUTSIDE)).toEqual(['ann']);
    expect(await outcomes()).toEqual({ bob: '2', eve: 'no password' });
  });

  test.each(['!', '*', `!${BCRYPT}`])('takes the hash %s for a password that nobody may reset', async (hash) => {
    const summary = await load(`id,email,email_verified,hash\n1,a@example.com,true,${hash}`);
    expect(named(summary, UNUSABLE)).toEqual(['a@example.com']);
    expect(await stored('a@example.com')).toMatchObject({ definition: { email_verified: false } });
    expect(await outcomes()).toEqual({ 'a@example.com': 'no password' });
  });
});

describe('two files that differ on a user', () => {
  const file = (heading, value) => `id,email,${heading}\n1,a@example.com,${value}`;
  const bothOrders = (heading, open, shut) =>
    Promise.all(
      [
        [open, shut],
        [shut, open],
      ].map((values) =>
        loadAll(
          values.map((value) => file(heading, value)),
          { dryRun: true },
        ),
      ),
    );
  const DISABLED = { disabled_users: ['a@example.com'] };

  test.each([
    ['confirmed', 'true', 'false', DISABLED],
    ['confirmed_at', '2024-01-01', '', DISABLED],
    ['enabled', 'true', '', DISABLED],
    ['disabled', 'false', '2024-01-01', DISABLED],
    ['expires_at', '2999-01-01', '2020-01-01', DISABLED],
    ['locked_until', '2020-01-01', '2999-01-01', DISABLED],
    ['deleted_at', 'false', '2020-01-01', { left_out: 1 }],
    ['outside_provider', 'local', 'google', { left_out: 1 }],
    ['hash', BCRYPT, '!', { without_password: 1 }],
  ])('shut them out by %s, if one has %j and the other %j', async (heading, open, shut, summary) => {
    expect(await bothOrders(heading, open, shut)).toMatchObject([summary, summary]);
    expect((await bothOrders(heading, open, open))[0]).not.toMatchObject(summary);
  });

  test('leave an address unverified', async () => {
    await loadAll([file('email_verified', 'true'), file('email_verified', 'false')]);
    expect((await stored('a@example.com')).definition.email_verified).toBe(false);
  });

  test('are refused for a value that cannot be read', async () => {
    await expect(loadAll([file('expires_at', '2999-01-01'), file('expires_at', 'soon')])).rejects.toThrow(
      'must be a time',
    );
  });

  test("do not differ where one of Supabase's lacks the column", async () => {
    const files = [file('email_confirmed_at', '2024-01-01'), file('second_factor', 'false')];
    expect(await loadAll(files, { format: 'supabase' })).toMatchObject({ imported: 1, disabled_users: [] });
    expect((await stored('a@example.com')).definition.email_verified).toBe(true);
  });
});

describe('the format', () => {
  test.each([
    'id,username\n41,ann\ngoogle|9,bob',
    'id,username\n41,ann\nauth0|9,bob',
    'id,username\nshop|41,ann',
    'id,username,tenant,connection\n41,ann,shop,fibre',
    'id,username,local_id\n41,ann,7',
    `id,email,encrypted_password,banned_until\n41,ann@example.com,${BCRYPT},`,
    'id,username,password\n41,ann,md5$is-weak',
    'id,username,password,is_staff\n41,ann,plain text,t',
  ])('is not guessed from %j, whose ids stay as they are', async (table) => {
    expect(await load(table)).toMatchObject({ format: "Keyturn's own columns", left_out: 0, disabled_users: [] });
    const ids = await auth.installation.db.query('select id from users order by id');
    expect(ids.map(({ id }) => id)).toEqual(table.match(/(?<=\n)[^,]+/g));
  });

  test.each([
    ['plain', `id,username,password,is_superuser\n1,ann,${TYPED},f`, '1'],
    ['django', `id,username,password\n1,ann,${TYPED}`, 'no password'],
    ['Okta', 'id,login,status\n1,ann,Suspended', 'disabled'],
    ['supabase', `id,username,encrypted_password\n1,ann,${BCRYPT}`, 'disabled'],
    ['ASP.NET', `Id,UserName,PasswordHash,EmailConfirmed\n1,ann,${ASP_NET},0`, 'disabled'],
    ['auth0', lines({ user_id: 'a', username: 'ann', passwordHash: BCRYPT }), 'auth0|a'],
  ])('can be named as %s', async (format, content, ann) => {
    await load(content, { format });
    expect(await outcomes()).toEqual({ ann });
  });

  test.each([
    ['auth0', 'Id,Email,Connection\ngithub|1,a@example.com,github\noidc|okta|2,b@example.com,okta', { left_out: 2 }],
    ['auth0', 'Id,Email\noidc|okta|2,b@example.com', { left_out: 1 }],
    [
      'supabase',
      `id,email,encrypted_password,role,banned_until\n1,a@example.com,${BCRYPT},authenticated,`,
      { disabled_users: ['a@example.com'] },
    ],
  ])('must be named if it may be %s (%#)', async (format, table, summary) => {
    await expect(load(table)).rejects.toThrow(`--format ${format} or --format plain`);
    expect(await load(table, { format, dryRun: true })).toMatchObject(summary);
    expect(await load(table, { format: 'plain' })).toMatchObject({ left_out: 0, disabled_users: [] });
  });

  test('can be named as htpasswd, and as nothing unknown', async () => {
    const file = save(`root:*\nann:${BCRYPT}`);
    expect((await auth.cli(['users', 'import', file])).stderr).toContain('--format');
    expect((await auth.cli(['users', 'import', file, '--format', 'apache'])).stderr).toMatch(/"apache".*htpasswd/);
    expect((await auth.cli(['users', 'import', file, '--format', 'htpasswd'])).stdout).toContain('Disabled: 1.');
    expect(await outcomes()).toEqual({ root: 'disabled', ann: expect.stringMatching(/^user_/) });
  });
});

describe('--columns', () => {
  test('names the headings of fields, in one flag or several', async () => {
    const file = save(
      lines(
        'Staff',
        'Nr;Konto;Name, voll;password;Gesperrt am',
        `1;ann;Ann A;${BCRYPT};`,
        `2;bob;B;${BCRYPT};2024-01-01`,
      ),
    );
    const flags = ['--columns', 'id=nr,name=Name, voll,username=Konto', '--columns', 'password_hash=password'];
    const { stdout } = await auth.cli([
      'users',
      'import',
      file,
      '--keep-ids',
      ...flags,
      '--columns=disabled=Gesperrt am',
    ]);
    expect(stdout).not.toContain('not imported');
    expect(await outcomes()).toEqual({ ann: '1', bob: 'disabled' });
    expect((await stored('ann')).definition.name).toBe('Ann A');
  });

  test('displaces the guess, and leaves an address that names the user an address', async () => {
    const summary = await load('id,user,email\n1,Ann A,ann@example.com', { columns: ['username=email'] });
    expect(summary.notes).toContain('These columns are not imported: user.');
    expect((await stored('ann@example.com')).definition.email).toBe('ann@example.com');
  });

  test("overrules a format's fields, but not its reasons to disable", async () => {
    const users = [{ id: 1, status: 'SUSPENDED', profile: { login: 'a@example.com', nickName: 'ann', gone: false } }];
    await load(users, { columns: ['username=nickName,disabled=gone'] });
    await load(`id,username,password,is_superuser\n2,bob,${TYPED},f`, { columns: ['password=password'] });
    expect(await outcomes()).toEqual({ ann: 'disabled', bob: '2' });
  });

  test.each([
    ['disabled', 'FIELD=HEADING'],
    ['locked=gone', 'There is no field "locked"'],
    ['disabled=gnoe', 'no column "gnoe"'],
    ['disabled=gone,disabled=blocked', 'names disabled twice'],
    ['disabled=gone', 'does not know them: blocked'],
  ])('refuses %s', (columns, message) => {
    expect(() => readUserFiles([save('username,gone,blocked\nann,no,yes')], { columns: [columns] })).toThrow(message);
  });
});

describe('a column that Keyturn does not know', () => {
  test.each([
    'user_pass',
    'pwd',
    'PasswordSalt',
    'account_status',
    'is_locked',
    'suspended_at',
    'mfaEnabled',
    'Deleted',
    'is_approved',
    'pending',
    'is_guest',
    'provider',
    'valid_until',
    'canLogin',
    'discarded_at',
  ])('stops the import if it is %s, unless it is named', async (heading) => {
    const file = save(`username,${heading}\nann,\nbob,x`);
    expect(() => readUserFiles([file])).toThrow(new RegExp(`does not know them: ${heading}\\. .*--ignore-columns`));
    expect(readUserFiles([file], { ignoreColumns: [heading.toUpperCase()] }).rows).toHaveLength(2);
  });

  test('does not if it is empty, history or only sounds alike', () => {
    const file = save('username,status,last_password_change,password_changed_at,bank,clock,passport\nann,,x,x,x,x,x');
    expect(readUserFiles([file]).rows).toHaveLength(1);
  });
});

describe('a kept id', () => {
  const client = (client_id) => ({
    clients: [{ client_id, grant_types: ['client_credentials'], scope: 'contacts:read' }],
  });

  test("is no client's, whichever comes first, and no other user's", async () => {
    await expect(load('id,username\nweb,ann')).rejects.toThrow('row 2: id: a client has it');
    await expect(load('id,username\napi:contacts,ann')).rejects.toThrow("has the form of a client's id");
    await expect(load('id,username\n7,ann\n7,bob')).rejects.toThrow('row 3: id: is the same as in row 2');
    await expect(load('id,username\n7.0,ann\n1.23E+11,bob')).rejects.toThrow(/row 2: id: was rewritten.*\nrow 3/);
    await load('id,username\n7,ann');
    await expect(load('id,username\n7,bob')).rejects.toThrow('another user has it');
    for (const dryRun of [true, false])
      await expect(auth.apply(client('7'), { dryRun })).rejects.toThrow('is the id of a user');
  });

  test('is refused if a client takes it during the import', async () => {
    const { db } = auth.installation;
    const { importing } = await db.transaction(async (tx) => {
      await tx.query(
        `insert into clients select 'late', definition, secrets, true, 'h', seq, created_at from clients limit 1`,
      );
      const importing = load('id,username\nlate,ann').catch(String);
      const waiting = `select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`;
      await expect.poll(() => db.query(waiting)).toHaveLength(1);
      return { importing };
    });
    expect(await importing).toContain('was created during the import');
    expect(await stored('ann')).toBeUndefined();
  });

  test('is offered when the file has one', async () => {
    expect((await load('id,username\n7,ann', { keepIds: false })).notes.join()).toContain('--keep-ids');
    expect((await stored('ann')).id).toMatch(/^user_/);
  });
});
