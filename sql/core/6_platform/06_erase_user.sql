-- Erases a person from every table and from the audit log, in the caller's one transaction. No role is granted
-- the procedure, so only the migrating login can call it.

-- Takes the person out of the rows of one table, in the org in maintenance. Returns how many changed.
create or replace function core.erase_in_rows(relation regclass, org_column name, condition text, person jsonb)
returns bigint language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  candidates jsonb[];
  found_row record;
  cleaned jsonb;
  changed name[];
  resume text;
  total bigint := 0;
begin
  -- The rows are read first, since a table's triggers cannot be paused while a query of it is open.
  execute format('select array(select jsonb_build_array(tableoid, ctid, to_jsonb(t.*)) from %s t '
                 'where %I = $2 and %s for update)', relation, org_column, condition)
  into candidates using person, fence.org_in_maintenance();
  for found_row in
    select (c ->> 0)::oid as tableoid, (c ->> 1)::tid as ctid, c -> 2 as version from unnest(candidates) as c
  loop
    cleaned := core.without_person(relation::text, found_row.version, person);
    changed := array(
      select attname from pg_attribute
      where attrelid = relation and attgenerated = '' and cleaned -> attname <> found_row.version -> attname);
    continue when changed = '{}' and not exists (
      select from core.declared_personal(relation::text, found_row.version, person) where deletes_row);
    -- A party's name is a copy of its row's, and follows it.
    resume := coalesce(resume, fence.pause_triggers(relation, 'update', '{fence.keep_party}')
                               || fence.pause_triggers(relation, 'delete', '{fence.keep_party}'));
    execute format(case
      when exists (select from core.declared_personal(relation::text, found_row.version, person) where deletes_row)
      then 'delete from %1$s' else 'update %1$s t set (%2$s) = (select %2$s from jsonb_populate_record(t.*, $3))' end
      || ' where tableoid = $1 and ctid = $2', relation, fence.quoted_list(changed))
    using found_row.tableoid, found_row.ctid,
      (select jsonb_object_agg(name, cleaned -> name) from unnest(changed) as name);
    total := total + 1;
  end loop;
  execute coalesce(resume, '');
  return total;
end
$$;

set local role rowfence_core;

-- Everything by which this email's owner is known, also after their account has been deleted. A name of one word
-- could be any word, such as a status, so it is cleared only from declared columns.
-- Owner: rowfence_core.
create or replace function core.describe_person(address text) returns jsonb
language sql as $$
  with versions as materialized (
    select org_id, entity_type, version from core.audit_contents, unnest(array[before, after]) as version
    where entity_type in ('user', 'member', 'waitlist_entry')
  ), accounts as (
    select id from core.users where email = address
    union
    select l.entity_id::uuid from core.audit_log l join core.audit_contents c using (org_id, id)
    where org_id = '00000000-0000-0000-0000-000000000000' and action = 'user_delete' and c.before ->> 'email' = $1
  ), addresses as (
    -- A former email counts if they confirmed it, and it has not passed to another account.
    select version ->> 'email' from versions
    where entity_type = 'user' and (version ->> 'id')::uuid in (table accounts)
      and version ->> 'email_verified_at' is not null
    except select email from core.users
    union select address
  ), members as (
    select id from core.members
    where email = address or user_id in (table accounts) or user_id is null and email in (table addresses)
    union
    select (version ->> 'id')::uuid from versions
    where entity_type = 'member' and (version ->> 'user_id')::uuid in (table accounts)
  ), ids as (
    table accounts union table members
  ), known_as (org_id, name, email) as (
    -- An org, or a stranger on the waitlist, can give any name with their email. That must change no other org.
    select null::uuid, name, email from core.users where id in (table accounts)
    union select null, null, * from addresses
    union select org_id, name, email from core.members where id in (table members)
    union select case when entity_type <> 'user' then org_id end, version ->> 'name', version ->> 'email' from versions
      where (version ->> 'id')::uuid in (table ids)
        or entity_type = 'waitlist_entry' and version ->> 'email' in (table addresses)
  ), patterns as (
    select o.org_id, jsonb_build_object(
      'emails', core.pattern_for(array_agg(distinct email), true),
      'names', core.pattern_for(array_agg(distinct trim(name)) filter (where name ~ '\S\s+\S'), false)) as both_kinds
    from (select distinct org_id from known_as) o join known_as k on k.org_id is null or k.org_id = o.org_id
    group by o.org_id
  )
  select (select both_kinds from patterns where org_id is null) || jsonb_build_object(
    'addresses', array(table addresses), 'user_ids', array(table accounts), 'ids', array(table ids),
    'trace', concat_ws('|', core.pattern_for(array(table addresses), true),
                       (select string_agg(id::text, '|') from ids)),
    'in_org', (select jsonb_object_agg(org_id, both_kinds) from patterns where org_id is not null),
    'new_name', 'Erased user ' || tag, 'new_email', format('erased-%s@erased.invalid', tag))
  -- It comes from an id and not from the email, which anyone could guess and compare.
  from left(md5(coalesce((select min(id::text) from ids), gen_random_uuid()::text)), 10) as tag;
$$;

-- Ends the memberships as a removal does, with the rule of the last owner, and deletes the account.
-- Owner: rowfence_core.
create or replace function core.erase_account(person jsonb) returns bigint
language plpgsql as $$
declare
  ids uuid[] := array(select jsonb_array_elements_text(person -> 'ids'));
  addresses text[] := array(select jsonb_array_elements_text(person -> 'addresses'));
  member record;
  total bigint;
begin
  for member in select m.org_id, m.id, o.slug from core.members m join core.orgs o on o.id = m.org_id
                where m.id = any (ids) order by m.org_id
  loop
    perform core.begin_maintenance(member.org_id), core.lock_org(member.org_id);
    begin
      update core.members set status = 'removed', user_id = null where (org_id, id) = (member.org_id, member.id);
    exception when sqlstate 'RF409' then
      raise 'this is the last owner of %. Name another owner first, or close or erase that org', member.slug;
    end;
    perform core.log_operation('member_erase', 'member', member.id, person ->> 'new_name', member.org_id);
  end loop;

  perform core.begin_maintenance(fence.nobody());
  with accounts as (delete from core.users where id = any (ids) returning 1),
    entries as (delete from core.waitlist where email = any (addresses) returning 1),
    mail as (delete from core.outbox where array[recipient, other_email] && addresses returning 1),
    links as (delete from core.link_tokens where email = any (addresses) returning 1),
    outcomes as (delete from core.idempotency_keys where outcome ~* (person ->> 'emails') returning 1)
  select count(*) into total
  from (table accounts union all table entries union all table mail union all table links
        union all table outcomes) gone;
  return total;
end
$$;

-- Each entry stays. The person is taken out of those that they made, and of all those of each record that ever
-- had their email or one of their ids. Returns how many entries changed.
-- Owner: rowfence_core.
create or replace function core.erase_in_audit_log(person jsonb) returns bigint
language sql as $$
  with ids as (
    select jsonb_array_elements_text(person -> 'ids')::uuid as id
  ), records as (
    select l.org_id, l.entity_type, l.entity_id, jsonb_agg(distinct d.owner_column) as owned
    from core.audit_contents c join core.audit_log l using (org_id, id)
    cross join unnest(array[before, after]) as version
    left join fence.personal_columns p on p.entity = l.entity_type
    left join core.declared_personal(p.relation, version, person) d on true
    where core.has_trace(jsonb_build_array(before, after), person)
    group by 1, 2, 3
  ), entries as materialized (
    select org_id, id, core.person_in(org_id, person) || jsonb_build_object('owned', owned) as known,
      (user_id in (table ids) or member_id in (table ids)
       -- Their sign-up, and their joining the waitlist, had no caller.
       or user_id is null and entity_type in ('user', 'identity', 'waitlist_entry')) is true as is_theirs
    from core.audit_log left join records using (org_id, entity_type, entity_id)
    where user_id in (table ids) or member_id in (table ids) or detail ~* (person ->> 'trace') or owned is not null
  ), cleaned as (
    select org_id, id, known, c.entity_name, c.before as old_before, c.after as old_after,
      core.without_person(relation, before, known) as before, core.without_person(relation, after, known) as after
    from entries join core.audit_contents c using (org_id, id),
      lateral (select min(relation) as relation from fence.personal_columns where entity = c.entity_type) declared
  ), contents as (
    update core.audit_contents c
    set before = n.before, after = n.after, entity_name = coalesce(
      (select coalesce(coalesce(n.after, n.before) ->> key, person ->> 'new_name')
       from jsonb_each_text(coalesce(old_after, old_before))
       where value = n.entity_name and value is distinct from coalesce(n.after, n.before) ->> key limit 1),
      core.scrub_text(n.entity_name, known))
    from cleaned n
    where (c.org_id, c.id) = (n.org_id, n.id) and (n.before, n.after) is distinct from (old_before, old_after)
    returning c.id
  ), headers as (
    update core.audit_log l
    set actor_name = case when is_theirs and l.user_id is not null then person ->> 'new_name' else actor_name end,
        address = case when not is_theirs then address end, user_agent = case when not is_theirs then user_agent end,
        detail = core.scrub_text(detail, known)
    from entries e
    where (l.org_id, l.id) = (e.org_id, e.id) and (is_theirs or detail <> core.scrub_text(detail, known))
    returning l.id)
  select count(*) from (table contents union table headers) changed;
$$;

-- The change log has copies of some columns, so an org's whole log goes, and its followers read again.
-- Owner: rowfence_core.
create or replace function core.erase_in_change_log(orgs uuid[]) returns void
language sql as $$
  delete from core.change_log where org_id = any (orgs);
  select core.reset_feed(org) from (select distinct unnest(orgs)) as listed (org);
$$;

-- The orgs whose change log may hold something of the person. An entry may have a name, and not the email beside it.
-- Owner: rowfence_core.
create or replace function core.orgs_with_logged_trace(person jsonb) returns uuid[]
language sql stable as $$
  select array(
    select org_id from core.change_log where core.has_trace(version, person)
    union
    select org_id from core.audit_log l join core.audit_contents using (org_id, id)
    where org_id in (select id from core.orgs)
      and case when l.created_at > now() - (select change_days + 2 from core.settings) * interval '1 day'
        then core.has_trace(jsonb_build_array(before, after), person) end);
$$;

set local role rowfence_owner;

-- The inspector finds the orgs whose rows have a trace, with one scan of each table. The owner then changes those,
-- fenced to one org at a time. That comes last, as it may hold up others' writes until the commit.
create or replace procedure core.erase_user(email text, out pseudonym text, out row_count bigint)
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  person jsonb;
  tenant record;
  orgs uuid[];
  work jsonb[];
  changed bigint;
  logged uuid[];
begin
  set local role rowfence_core;
  person := core.describe_person(core.valid_email(email));
  pseudonym := person ->> 'new_name';
  logged := core.orgs_with_logged_trace(person);
  row_count := core.erase_account(person);
  changed := core.erase_in_audit_log(person);
  raise info 'core.audit_log: % entries', changed;
  row_count := row_count + changed;

  set local role rowfence_owner;
  perform fence.require_reachable_tables();
  for tenant in
    select relation, org_column, format(
      $c$regexp_replace(concat_ws(' ', %s) collate "default", '\\[\\nrt]', ' ', 'g') ~* ($1 ->> 'trace')$c$,
      string_agg(format('t.%I', attname), ', ')) as condition
    from fence.tenant_tables() join pg_attribute on attrelid = relation and attnum > 0 and not attisdropped
    where not is_log and atttypid <> 'bytea'::regtype and has_table_privilege('rowfence_inspector', relation, 'select')
    group by relation, org_column order by relation::text
  loop
    set local role rowfence_inspector;
    execute format('select array(select distinct %I from %s t where %s)',
      tenant.org_column, tenant.relation, tenant.condition) into orgs using person;
    raise info 'Searched %', tenant.relation;
    work := work || array(select to_jsonb(tenant) || jsonb_build_object('org', org) from unnest(orgs) as org);
  end loop;

  for tenant in
    select w.* from unnest(work) as item,
      jsonb_to_record(item) as w (relation text, org_column name, condition text, org uuid)
  loop
    set local role rowfence_core;
    perform core.begin_maintenance(tenant.org);
    set local role rowfence_owner;
    changed := core.erase_in_rows(
      tenant.relation::regclass, tenant.org_column, tenant.condition, core.person_in(tenant.org, person));
    raise info '%: % rows', tenant.relation, changed;
    row_count := row_count + changed;
  end loop;

  set local role rowfence_core;
  perform core.erase_in_change_log(logged || array(select (item ->> 'org')::uuid from unnest(work) as item));
  perform core.log_operation('user_erase', 'user', id::uuid, pseudonym)
  from (select) as one left join jsonb_array_elements_text(person -> 'user_ids') as id on true where row_count > 0;
  perform core.end_maintenance();
end
$$;
