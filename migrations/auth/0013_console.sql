-- Up Migration

-- Without case or accents.
create function search_form(text) returns text language sql immutable parallel safe
  return lower(regexp_replace(normalize($1, nfkd), '[\u0300-\u036f]', '', 'g'));

-- What users are searched by, in rows so narrow that reading a million is quick. An index for parts of words would
-- need an extension. A backup leaves the table out, and the triggers fill it again.
create table user_search (
  user_id text primary key references users on delete cascade,
  username_key text collate "C" not null,
  words text,
  roles jsonb,
  groups jsonb
);

create function user_words(definition jsonb) returns text language sql immutable parallel safe
  return search_form((definition ->> 'username') || ' ' || coalesce(definition ->> 'name', '')
    || ' ' || coalesce(definition ->> 'email', '')
    || coalesce(' ' || (definition ->> 'given_name'), '') || coalesce(' ' || (definition ->> 'family_name'), ''));

create function index_users() returns trigger language plpgsql as $$
begin
  if tg_op = 'INSERT' then
    insert into user_search
    select id, username_key, user_words(definition), definition -> 'roles', definition -> 'groups' from added;
  else
    update user_search set username_key = new.username_key, words = user_words(new.definition),
      roles = new.definition -> 'roles', groups = new.definition -> 'groups'
    where user_id = new.id;
  end if;
  return null;
end $$;

create trigger index_added after insert on users referencing new table as added
  for each statement execute function index_users();
create trigger index_changed after update of definition on users for each row
  when (old.definition <> new.definition) execute function index_users();

insert into user_search select id, username_key, user_words(definition), definition -> 'roles', definition -> 'groups' from users;
create index user_search_name on user_search (username_key);

create index users_administrators on users (id) where definition -> 'roles' ? 'keyturn:admin';
create index clients_rotated on clients (id) where secrets ? 'previous';
create index clients_logout on clients (id) where definition ? 'backchannel_logout_uri';

-- The newest few for each client. `key` is a digest of what makes two refusals the same.
create table client_refusals (
  client_id text not null,
  key text not null,
  refusal jsonb not null,
  count bigint not null,
  last_at timestamptz not null,
  primary key (client_id, key)
);
create index client_refusals_expiry on client_refusals (last_at);
