-- Files, for any protected table. The table has file_name, content_type, size_bytes, sha256 and
-- created_at. A second table holds the bytes: the org column, record_id, position and bytes.
-- Each route over the table then takes an upload as its create, and gains {id}/download.

-- SECURITY DEFINER to count the chunks of a record that its writer may no longer see.
create or replace function fence.require_whole_file() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  is_whole boolean;
begin
  execute format(
    'select coalesce(sum(length(bytes)), 0) = ($1).size_bytes and count(*) = coalesce(max(position) + 1, 0)
     from %s where %2$I = ($1).%2$I and record_id = ($1).%3$I', tg_argv[0], tg_argv[1], tg_argv[2])
  into is_whole using new;
  if not is_whole then
    perform fence.fail(400, 'incomplete_file', 'The file''s bytes do not add up to its size.');
  end if;
  return null;
end
$$;

-- A writer can have the check above run before any chunk is in. The limit file_bytes goes by size_bytes, so the
-- chunks must never hold more. SECURITY DEFINER for the same reason.
create or replace function fence.refuse_extra_bytes() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  has_extra boolean;
begin
  execute format(
    'select exists (select from (select distinct %2$I, record_id from new_rows) n where
       (select sum(length(bytes)) from %4$s c where (c.%2$I, c.record_id) = (n.%2$I, n.record_id))
       > (select size_bytes from %1$s r where (r.%2$I, r.%3$I) = (n.%2$I, n.record_id)))',
    tg_argv[0], tg_argv[1], tg_argv[2], tg_relid::regclass)
  into has_extra;
  perform fence.fail(400, 'incomplete_file', 'The file''s bytes do not add up to its size.') where has_extra;
  return null;
end
$$;

create or replace procedure fence.keep_files(relation regclass, chunks regclass, audiences text[])
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  record fence.tables;
  audience fence.audiences;
  needed text;
  its_record text;
begin
  update fence.tables t set chunks = keep_files.chunks::text where t.relation = keep_files.relation::text returning *
    into record;
  if not found then
    raise '% needs fence.protect before fence.keep_files', relation;
  end if;
  foreach needed in array '{file_name,content_type,size_bytes,sha256,created_at}'::text[] loop
    if not fence.has_column(relation, needed) then
      raise '% needs a column % to keep files', relation, needed;
    end if;
  end loop;

  call fence.meter(relation, 'file_bytes', 'size_bytes');
  call fence.protect(chunks, org_column => record.org_column, audited => false);
  -- The record's key must stay in fence.outcome while its chunks go in.
  execute format('drop trigger zz_fence_note_key on %s', chunks);
  execute format('create constraint trigger fence_whole_file after insert on %s initially deferred for each row '
                 'execute function fence.require_whole_file(%L, %L, %L)', relation, chunks, record.org_column,
                   record.key_column);
  execute format('create trigger fence_no_extra_bytes after insert on %s referencing new table new_rows '
                 'execute function fence.refuse_extra_bytes(%L, %L, %L)',
                 chunks, relation, record.org_column, record.key_column);

  its_record := format('select from %1$s r where (r.%3$I, r.%4$I) = (%2$s.%3$I, %2$s.record_id)',
                       relation, chunks, record.org_column, record.key_column);
  execute format('create policy seen_record on %s as restrictive to rowfence_member using (exists (%s offset 0))',
    chunks, its_record);
  execute format('create policy read on %s for select to rowfence_member using (true)', chunks);
  -- Only the transaction that creates the record writes its bytes, so a file never changes.
  execute format('create policy add on %s for insert to rowfence_member_write '
                 'with check (position >= 0 and length(bytes) between 1 and 1048576 and exists (%s and r.created_at = '
                   'now()))',
                 chunks, its_record);
  call fence.declare_open(chunks, 'member', 'Whoever has just created a record adds its bytes.',
    format('exists (select from %1$s r where (r.%2$I, r.%3$I, r.created_at) = (t.%2$I, t.record_id, now()))',
      relation, record.org_column, record.key_column), '{create}');
  for audience in select * from fence.audiences a where name = any (audiences) loop
    execute format('grant select on %s to %I', chunks, audience.read_role);
    if has_column_privilege(audience.write_role, relation, 'file_name', 'insert') then
      execute format('grant insert (record_id, position, bytes) on %s to %I', chunks, audience.write_role);
      execute format('grant insert (content_type, size_bytes, sha256) on %s to %I', relation, audience.write_role);
    end if;
  end loop;
  execute format(
    'comment on table %s is %L', chunks, format('The bytes of each file in %s, in order of position.', relation));
end
$$;
