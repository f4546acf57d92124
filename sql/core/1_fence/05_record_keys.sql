-- The key of a record: what names one row within its org, in a path and in the audit log.

-- The primary key less the org, or the org where that is all of it. Empty if there is no primary key.
create or replace function fence.key_of(relation regclass, org_column name default 'org_id') returns name[]
language sql stable set search_path = pg_catalog, pg_temp as $$
  select array(
    select attname from pg_constraint, unnest(conkey) with ordinality as keys (attnum, n) join pg_attribute
      using (attnum)
    where conrelid = relation and contype = 'p' and attrelid = relation
      and (attname is distinct from org_column or cardinality(conkey) = 1)
    order by n);
$$;

create or replace function fence.byte_columns(relation regclass) returns name[]
language sql stable parallel safe set search_path = pg_catalog, pg_temp as $$
  select array(select attname from pg_attribute join pg_type t on t.oid = atttypid
               where attrelid = relation and typsend = 'byteasend'::regproc);
$$;

-- A row's key as a path spells it: bytes in base64, each part percent-encoded, and commas between them.
create or replace function fence.path_text(version jsonb, key_columns name[], byte_columns name[]) returns text
language sql immutable parallel safe set search_path = pg_catalog, pg_temp as $$
  select string_agg(case when part ~ '^[A-Za-z0-9._~-]*$' then part else (
    select string_agg(case when letter ~ '[A-Za-z0-9._~-]' then letter
                      else regexp_replace(upper(encode(convert_to(letter, 'UTF8'), 'hex')), '..', '%\&', 'g') end, ''
                        order by place)
    from string_to_table(part, null) with ordinality as letters (letter, place)) end, ',' order by n)
  from unnest(key_columns) with ordinality as keys (name, n),
    lateral (select case when name = any (byte_columns)
      then translate(encode((version ->> name)::bytea, 'base64'), E'\n', '') else version ->> name end collate "C")
      as parts (part);
$$;

-- A row's key as text. The parts of a longer one are percent-encoded and joined by commas, as in a path.
create or replace function fence.key_text(version jsonb, key_columns name[]) returns text
language sql immutable parallel safe set search_path = pg_catalog, pg_temp as $$
  select case when cardinality(key_columns) = 1 then version ->> key_columns[1]
              else fence.path_text(version, key_columns, '{}') end;
$$;

-- Whether no two rows that one caller sees can share these columns. A partial index counts, since a
-- policy or a view may hide the rows that it leaves out.
create or replace function fence.is_unique(relation regclass, columns name[]) returns boolean
language sql stable set search_path = pg_catalog, pg_temp as $$
  select exists (
    select from pg_index
    where indrelid = relation and indisunique and indisvalid and not exists (
      select from generate_series(1, indnkeyatts) as place
      left join pg_attribute on (attrelid, attnum) = (indrelid, indkey[place - 1])
      left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
      where (attname = any (columns)
             -- A column that holds the caller's own party or member is the same in all that they see.
             or pg_get_expr(adbin, adrelid) ~ '^fence\.(party_id|party_as|member_id|user_id)\('
             -- Unique in lower(email) is unique in email.
             or attname is null and exists (
               select from unnest(columns) as name
               where pg_get_indexdef(indexrelid, place, false) ~ '^\w+\([^,]*\)$'
                 and strpos(pg_get_indexdef(indexrelid, place, false), '(' || quote_ident(name) || ')') > 0)) is
                   not true));
$$;

grant execute on function fence.key_of, fence.byte_columns, fence.path_text, fence.key_text, fence.nobody, fence.slug_of
to rowfence_any;
