-- What fence.index_search declares.
create table fence.search_indexes (
  path text constraint search_indexes_pkey primary key,
  module text not null,
  index_name name not null,
  -- The column that holds a row's party or member, if the route's policies compare one.
  owner_column name,
  columns name[] not null
);

-- The keys of a search index: a hash of each three letters in a row. The hash takes in whose the row is, so a
-- search reads no entry of a row that is hidden from it. Stored indexes depend on this, so it can never change.
create function fence.trigrams(org uuid, owner uuid, texts text[]) returns bigint[]
language plpgsql immutable parallel safe cost 5000 set search_path = pg_catalog, pg_temp as $$
declare
  whose text := encode(sha256(uuid_send(org) || coalesce(uuid_send(owner), '')), 'hex');
  seed bigint := ('x' || left(whose, 16))::bit(64)::bigint;
  letters text[] := string_to_array(lower(array_to_string(texts, ' ')), null);
begin
  return array(
    select hashtextextended((a || b || c) collate "C", seed)
    from (select unnest(letters), unnest(letters[2:]), unnest(letters[3:])) as runs (a, b, c)
    where a <> ' ' and b <> ' ' and c <> ' ');
end
$$;
