-- How a person is recognised in a row, and what the row is like without them. These functions read no table
-- but the declarations. A `person` is JSON, from core.describe_person:
--   addresses, ids  the emails that are theirs; their user and member ids
--   trace           a pattern for any of those. Only a row that has one is changed.
--   emails, names   patterns for each address and each full name that their account has had
--   in_org          by org id, those two with what that org has called them. They hold only in that org.
--   new_email, new_name   their pseudonym

-- A pattern for any of these texts, where it is not part of a longer word or address. Null for none.
create or replace function core.pattern_for(texts text[], is_email boolean) returns text
language sql immutable as $$
  select format(case when is_email then '(?<![[:alnum:]._+-])(?:%s)(?![[:alnum:]_-]|\.[[:alnum:]])'
                     else '(?<![[:alnum:]])(?:%s)(?![[:alnum:]])' end,
                -- A URL spells @ as %40.
                string_agg(replace(regexp_replace(text, '[][\\^$.|?*+(){}]', '\\\&', 'g'), '@', '(?:@|%40)'), '|'))
  from unnest(texts) as text having count(text) > 0;
$$;

create or replace function core.person_in(org uuid, person jsonb) returns jsonb
language sql immutable as $$
  select person || coalesce(person -> 'in_org' -> org::text, '{}');
$$;

create or replace function core.scrub_text(value text, person jsonb) returns text
language sql immutable as $$
  select coalesce(regexp_replace(rest, person ->> 'names', person ->> 'new_name', 'gi'), rest)
  from regexp_replace(value, person ->> 'emails', person ->> 'new_email', 'gi') as rest;
$$;

create or replace function core.scrub_json(value jsonb, person jsonb) returns jsonb
language plpgsql immutable as $$
begin
  return case jsonb_typeof(value)
    when 'string' then to_jsonb(core.scrub_text(value #>> '{}', person))
    when 'array' then to_jsonb(array(select core.scrub_json(jsonb_array_elements(value), person)))
    when 'object' then (
      select coalesce(jsonb_object_agg(core.scrub_text(e.key, person), core.scrub_json(e.value, person)), '{}')
      from jsonb_each(value) e)
    else value end;
end
$$;

-- Whether a version of a row has the person's email or one of their ids. In JSON's text, an escape such as \n
-- would pass for the start of a longer address.
create or replace function core.has_trace(version jsonb, person jsonb) returns boolean
language sql immutable as $$
  select regexp_replace(version::text, '\\[\\nrt]', ' ', 'g') ~* (person ->> 'trace');
$$;

-- The declarations that make this version of a row the person's own. `owned` names those that do so for another
-- version of it, which counts if this one has no owner.
create or replace function core.declared_personal(relation text, version jsonb, person jsonb)
returns setof fence.personal_columns language sql stable as $$
  select * from fence.personal_columns d
  where d.relation = $1
    and (person -> 'addresses' ? core.fold_email(version ->> owner_column)
         or person -> 'ids' ? (version ->> owner_column)
         or version ->> owner_column is null and person -> 'owned' ? owner_column);
$$;

-- A version of a row with its declared columns cleared, and the person's emails and names replaced in the rest.
create or replace function core.without_person(relation text, version jsonb, person jsonb) returns jsonb
language sql stable set search_path = pg_catalog, pg_temp as $$
  select core.scrub_json(version, person) || coalesce(jsonb_object_agg(attname, case
      when not attnotnull then 'null'
      when typcategory = 'A' or jsonb_typeof(version -> attname) = 'array' then '[]'
      when typname in ('json', 'jsonb') then '{}'
      when typcategory <> 'S' then 'null'
      -- A short column takes the end of the pseudonym, which tells one person from another.
      else to_jsonb(right(person ->> case when version ->> attname ~ '^\S+@\S+$' then 'new_email' else 'new_name' end,
                          case when atttypmod > 4 then atttypmod - 4 else 100 end)) end), '{}')
  from core.declared_personal(relation, version, person) d
  join pg_attribute on attrelid = to_regclass(d.relation) and attname = any (d.columns) and version ? attname
  join pg_type t on t.oid = atttypid;
$$;

grant execute on function
  core.pattern_for, core.person_in, core.scrub_text, core.scrub_json, core.has_trace, core.declared_personal,
  core.without_person
to rowfence_core;
