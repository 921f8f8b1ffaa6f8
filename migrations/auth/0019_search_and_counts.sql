-- Up Migration

-- Without case, accents or apostrophes, and with the letters that Unicode does not decompose in their ASCII spelling.
-- Capitals are listed too, since `lower` leaves them alone under the locale C.
create or replace function search_form(text) returns text language sql immutable parallel safe
  return lower(case when octet_length($1) = length($1) then translate($1, '''`', '') else
    replace(replace(replace(replace(
      translate(
        regexp_replace(normalize($1, nfkd), '[\u0300-\u036f''`\u02bb\u02bc\u2018\u2019]', '', 'g'),
        'ŁłØøĐđÐðĦħŦŧı‐–ẞÆŒÞ', 'llooddddhhtti--ßæœþ'),
      'ß', 'ss'), 'æ', 'ae'), 'œ', 'oe'), 'þ', 'th')
    end);

update user_search set words = search_form(words) where words ~ '[^\u0001-\u007f]|[''`]';

-- For the console's chart. A day has as many rows as transactions have counted at once, so that none waits for
-- another. A backup leaves the table out, and the trigger fills it again.
create table sign_in_counts (
  day timestamptz not null,
  event text not null,
  count bigint not null
);
create index sign_in_counts_day on sign_in_counts (day, event);

create function count_sign_ins() returns trigger language plpgsql as $$
declare
  tally record;
  place tid;
begin
  for tally in
    select date_trunc('day', at, 'UTC') as day, event, sum(coalesce((details ->> 'count')::bigint, 1)) as count
    from added where event in ('sign_in.succeeded', 'sign_in.failed') group by 1, 2
  loop
    select ctid into place from sign_in_counts where day = tally.day and event = tally.event
    limit 1 for update skip locked;
    if found then
      update sign_in_counts set count = count + tally.count where ctid = place;
    else
      insert into sign_in_counts (day, event, count) values (tally.day, tally.event, tally.count);
    end if;
  end loop;
  return null;
end $$;

create trigger count_added after insert on audit_events referencing new table as added
  for each statement execute function count_sign_ins();

insert into sign_in_counts (day, event, count)
select date_trunc('day', at, 'UTC'), event, sum(coalesce((details ->> 'count')::bigint, 1)) from audit_events
where event in ('sign_in.succeeded', 'sign_in.failed') and at >= now() - interval '14 days' group by 1, 2;
