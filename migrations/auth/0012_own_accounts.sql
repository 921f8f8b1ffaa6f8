-- Up Migration

-- A user with a passkey also has `second_factor`, which holds their recovery codes.
create table passkeys (
  id text primary key,
  user_id text not null references users on delete cascade,
  credential_id text not null unique,
  public_key text not null,
  -- The issuer's host name when it was made. It works under no other.
  rp_id text not null,
  transports text[] not null,
  name text not null,
  synced boolean not null,
  signs_in_alone boolean not null,
  created_at timestamptz not null,
  last_used_at timestamptz
);
create index passkeys_user on passkeys (user_id);
create index passkeys_host on passkeys (rp_id);

-- Not when it goes with its user, whom a repair disables and does not delete.
create trigger note_deletion after delete on passkeys for each row
  when (pg_trigger_depth() = 0) execute function note_final_ending('passkey', 'id');

-- A user has one link for each purpose.
alter table password_links
  add column purpose text not null default 'password',
  add column email text,
  add column next text,
  drop constraint password_links_pkey,
  add primary key (user_id, purpose);

-- The address at which the user last opened a link.
alter table users add column confirmed_email text;
