-- How SQL refuses. The SQLSTATE is RF plus an HTTP status, the detail is a stable code, and the
-- column is the field at fault. The API passes these on, and hides every other message.
grant usage on schema fence, core to rowfence_any;
grant create on schema fence, core to rowfence_core;
grant create on schema fence to rowfence__feed;
grant execute on function fence.new_id to rowfence_any;
grant select on sequence fence.turnstile to rowfence_any;

create or replace function fence.fail(status int, code text, message text, field text default null)
returns void language plpgsql as $$
begin
  raise using errcode = 'RF' || status, message = message, detail = code, column = coalesce(field, '');
end
$$;

create or replace function fence.fail_throttled(seconds int) returns void language plpgsql as $$
begin
  raise using errcode = 'RF429', detail = 'throttled', hint = seconds;
end
$$;

-- For an action that answers with nothing. The API gives the message in the header Rowfence-Warning.
create or replace function fence.warn(message text) returns void language plpgsql as $$
begin
  raise warning '%', message;
  perform pg_catalog.set_config('fence.warning', message, true);
end
$$;

-- Whether the request named the record's current version in If-Match. The caller could say so themself, so it serves
-- only to keep them from acting on what they have not seen.
create or replace function fence.is_version_matched() returns boolean language sql stable
return current_setting('fence.matched', true) is not distinct from 'on';

-- One answer for a hidden row and a missing one.
create or replace function fence.fail_unseen() returns void language plpgsql as $$
begin
  perform fence.fail(404, 'not_found', 'There is no such record, or it is not yours to see.');
end
$$;

-- For a write that matched no row, which must never pass for a success.
create or replace function fence.fail_untouched(is_visible boolean) returns void language plpgsql as $$
begin
  if is_visible then
    perform fence.fail(403, 'forbidden', 'You may see this record, and may not change it.');
  end if;
  perform fence.fail_unseen();
end
$$;

-- For a write by key, which must touch one row. A view's key may turn out not to be unique.
create or replace function fence.require_one(touched bigint, is_visible boolean) returns void language plpgsql as $$
begin
  if touched = 0 then
    perform fence.fail_untouched(is_visible);
  elsif touched > 1 then
    perform fence.fail(409, 'ambiguous_key', 'Several records have this key, so none was changed.');
  end if;
end
$$;

-- For a write that the policies allowed, and that one of the table's own triggers then skipped.
create or replace function fence.fail_skipped() returns void language plpgsql as $$
begin
  perform fence.fail(409, 'write_skipped', 'A rule of the database skipped this write, so nothing was changed.');
end
$$;

-- For a delete that removed no row. If a trigger skipped it, that may have marked the row as deleted instead.
-- So the row as it was goes into fence.skipped, for the next statement to compare. Postgres locks a row
-- before it fires a trigger on it, so with no transaction id it was a policy that skipped the row.
create or replace function fence.note_skipped(touched bigint, version text) returns void language plpgsql as $$
begin
  if touched > 0 or version is null or pg_catalog.pg_current_xact_id_if_assigned() is null then
    perform fence.require_one(touched, version is not null);
  end if;
  perform pg_catalog.set_config('fence.skipped', version, true);
end
$$;

-- For a policy's WITH CHECK. It runs before the foreign key, so hidden and missing rows fail alike.
create or replace function fence.check_reference(field text, is_visible boolean)
returns boolean language plpgsql as $$
begin
  if is_visible is not true then
    perform fence.fail(400, 'unknown_reference',
      format('%s names no record that you may use.', fence.camel_case(field)), field);
  end if;
  return true;
end
$$;

-- For a function's arguments, which have no length of their own.
create or replace function fence.check_length(field text, value text, longest int) returns void
language plpgsql as $$
begin
  if length(value) > longest then
    perform fence.fail(400, 'invalid_value',
      format('%s must be a string of at most %s characters.', fence.camel_case(field), longest), field);
  end if;
end
$$;

create or replace function fence.require_state(entity text, state text, variadic allowed text[])
returns void language plpgsql as $$
begin
  if (state = any (allowed)) is not true then
    perform fence.fail(409, 'wrong_state', format('The %s is %s, and must be %s for this.',
      entity, state, array_to_string(allowed, ' or ')), 'status');
  end if;
end
$$;

create or replace function fence.camel_case(name text) returns text
language sql immutable parallel safe
return (select string_agg(case when n = 1 then word else upper(left(word, 1)) || substr(word, 2) end, '' order by n)
        from string_to_table(name, '_') with ordinality as words (word, n));

grant execute on function
  fence.fail, fence.fail_throttled, fence.fail_unseen, fence.fail_untouched,
  fence.require_one, fence.fail_skipped, fence.note_skipped,
  fence.check_reference, fence.check_length, fence.require_state, fence.camel_case, fence.warn, fence.is_version_matched
to rowfence_any;
