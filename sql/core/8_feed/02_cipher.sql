-- Encrypts cursors. One in the clear would tell when others last wrote, and an edited one could leave out a grant and
-- keep its revocation, and so name rows that came after both.
--
-- Postgres has no cipher without an extension, so this is SIV over SHA-512: a keyed hash of the text is both its tag
-- and the nonce of its keystream. With debug_print_plan, a session would be shown the key.
call fence.seal('core.cursor_keys', holds_secrets => true);
create policy core on core.cursor_keys to rowfence_core using (true);
grant select on core.cursor_keys to rowfence_core;

set local role rowfence_core;

-- Most of the hash is left off, so that it cannot be extended.
-- Owner: rowfence_core.
create or replace function core.cursor_tag(message bytea) returns bytea
language plpgsql stable set debug_print_plan = off as $$
begin
  return (select substr(sha512(convert_to(key || ' tag ', 'UTF8') || message), 1, 18) from core.cursor_keys);
end
$$;

-- Owner: rowfence_core.
create or replace function core.apply_keystream(tag bytea, message bytea) returns bytea
language plpgsql stable set debug_print_plan = off as $$
declare
  stream bytea := (
    select string_agg(sha512(convert_to(key || ' stream ', 'UTF8') || tag || int4send(n)), '' order by n)
    from core.cursor_keys, generate_series(0, length(message) / 64) as n);
begin
  -- Only bit strings have an exclusive or. Their binary form starts with four bytes of length.
  return substr(varbit_send(('x' || encode(message, 'hex'))::varbit
    # ('x' || encode(substr(stream, 1, length(message)), 'hex'))::varbit), 5);
end
$$;

-- No two are alike. The padding has room for about thirty transactions that are under way, so that the length does
-- not count them.
-- Owner: rowfence_core.
create or replace function core.encrypt_cursor(plain text) returns text
language plpgsql stable set debug_print_plan = off as $$
declare
  message bytea := uuid_send(gen_random_uuid())
    || convert_to(rpad(plain, (length(plain) / 384 + 1) * 384 + 2), 'UTF8');
  tag bytea := core.cursor_tag(message);
begin
  return translate(encode(tag || core.apply_keystream(tag, message), 'base64'), E'+/\n', '-_');
end
$$;

-- Owner: rowfence_core.
create or replace function core.decrypt_cursor(cursor text) returns text
language plpgsql stable set debug_print_plan = off as $$
declare
  sealed bytea;
  message bytea;
begin
  cursor := btrim(cursor, E' \t\r\n');
  if length(cursor) between 512 and 4000000 and length(cursor) % 4 = 0 and cursor !~ '[^A-Za-z0-9_-]' then
    sealed := decode(translate(cursor, '-_', '+/'), 'base64');
    message := core.apply_keystream(substr(sealed, 1, 18), substr(sealed, 19));
    if core.cursor_tag(message) = substr(sealed, 1, 18) then
      return rtrim(convert_from(substr(message, 17), 'UTF8'));
    end if;
  end if;
  perform fence.fail(400, 'invalid_cursor', 'cursor must be one that this feed gave.', 'cursor');
end
$$;

-- What a server shows to `fence.cursor_digest`. SECURITY DEFINER because no login reads the key.
-- Owner: rowfence_core.
create or replace function core.digest_password() returns text
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select encode(core.cursor_tag('digests'), 'hex');
$$;
grant execute on function core.digest_password to rowfence_auth;

-- Alike for cursors at one position, so that their streams can share a reading. Null for anyone but a server, who
-- could tell from it whether others had written. SECURITY DEFINER as above.
-- Owner: rowfence_core.
create or replace function fence.cursor_digest(cursor text, password text) returns text
language plpgsql stable strict security definer set search_path = pg_catalog, pg_temp set debug_print_plan = off as $$
begin
  if password <> core.digest_password() then
    return null;
  end if;
  return encode(core.cursor_tag(convert_to('digest ' || core.decrypt_cursor(cursor), 'UTF8')), 'hex');
end
$$;
grant execute on function fence.cursor_digest to rowfence_any;
