-- Up Migration

-- As before, but Greek's final sigma counts as the other one, which is what `lower` makes of the capital.
create or replace function search_form(text) returns text language sql immutable parallel safe
  return replace(lower(case when octet_length($1) = length($1) then translate($1, '''`', '') else
    replace(replace(replace(replace(
      translate(
        regexp_replace(normalize($1, nfkd), '[\u0300-\u036f''`\u02bb\u02bc\u2018\u2019]', '', 'g'),
        'ŁłØøĐđÐðĦħŦŧı‐–ẞÆŒÞ', 'llooddddhhtti--ßæœþ'),
      'ß', 'ss'), 'æ', 'ae'), 'œ', 'oe'), 'þ', 'th')
    end), 'ς', 'σ');

update user_search set words = search_form(words) where words like '%ς%';
