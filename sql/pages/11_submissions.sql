-- Form submissions. A viewer may add one for a form that they can see, and can read none back.
call fence.protect('pages.submissions', open_to => '{guest}', label_column => 'email');
call fence.declare_personal('pages.submissions', 'email', '{email,data}', deletes_row => true);
call fence.declare_personal('pages.submissions', 'user_id', '{email,data}', deletes_row => true);
-- Inserts are not audited: a guest has no identity to log, and the row itself records the submission.
drop trigger fence_audit_insert on pages.submissions;

create policy open_page on pages.submissions as restrictive to rowfence_guest
  using (exists (select from pages.live_pages p
    where (p.org_id, p.id) = (submissions.org_id, submissions.page_id) offset 0));
create policy submit on pages.submissions for insert to rowfence_guest with check (true);
grant insert (org_id, page_id, form, variant, email, data) on pages.submissions to rowfence_guest;

create policy read on pages.submissions for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('portal.view')));
create policy remove on pages.submissions for delete to rowfence_staff_write
  using (org_id = (select * from fence.my_org_with('portal.delete')));
grant select on pages.submissions to rowfence_staff;
grant delete on pages.submissions to rowfence_staff_write;

-- The value to keep for one field of a form, or null. A browser sends each value as a string.
create or replace function pages.read_answer(input jsonb, given jsonb) returns jsonb
language plpgsql as $$
declare
  name text := input ->> 'name';
  answer text := nullif(trim(given #>> '{}'), '');
begin
  if answer is null or input ->> 'type' = 'checkbox' and answer = 'false' then
    perform fence.fail(400, 'required', name || ' is required.', name) where input -> 'required' = 'true';
    return case input ->> 'type' when 'checkbox' then 'false' end;
  end if;
  perform pages.demand(jsonb_typeof(given) not in ('object', 'array') and length(answer) <= 5000, name,
    'must be one value of at most 5,000 characters');
  case input ->> 'type'
    when 'number' then
      perform pages.demand(answer ~ '^-?[0-9]{1,30}(\.[0-9]{1,30})?$', name, 'must be a number');
      return to_jsonb(answer::numeric);
    when 'checkbox' then
      perform pages.demand(answer in ('true', 'on'), name, 'must be true or false');
      return 'true';
    when 'date' then
      perform pages.demand(answer ~ '^\d{4}-\d\d-\d\d$'
        and jsonb_path_query_first(to_jsonb(answer), '$.datetime()', silent => true) is not null,
                           name, 'must be a date such as 2030-01-31');
    when 'select' then perform pages.demand(input -> 'options' ? answer, name, 'must be one of its options');
    when 'email' then perform pages.demand(answer ~ '^[^\s@]+@[^\s@]+$', name,
      'must be an address such as name@example.com');
    else null;
  end case;
  return to_jsonb(answer);
end
$$;

-- It runs as the viewer, so a hidden form fails like a missing one.
create or replace function pages.check_submission() returns trigger
language plpgsql as $$
declare
  forms jsonb[] := array(
    select props from pages.live_blocks
    where (org_id, page_id, variant, type) = (new.org_id, new.page_id, new.variant, 'form')
      and (new.form is null or new.form = coalesce(props ->> 'name', 'form')));
  inputs jsonb := forms[1] -> 'fields';
  emails jsonb := jsonb_path_query_array(inputs, '$[*] ? (@.type == "email").name');
  marked text := jsonb_path_query_first(inputs, '$[*] ? (@.isSender == true).name') #>> '{}';
begin
  perform fence.fail_unseen() where inputs is null;
  perform fence.fail(400, 'required', 'form is required, as the page has several.', 'form')
    where cardinality(forms) > 1;
  perform pages.demand(jsonb_typeof(new.data) = 'object', 'data', 'must be an object');
  perform fence.fail(400, 'unknown_field', left(key, 100) || ' is not a field of this form.', left(key, 100))
  from jsonb_object_keys(new.data) as key
    where key <> 'email' and not inputs @> jsonb_build_array(jsonb_build_object('name', key));

  new.form := coalesce(forms[1] ->> 'name', 'form');
  new.user_id := fence.user_id();
  -- Among several addresses that are not marked, the first is a guess. It serves only a guest who gave no other.
  new.email := nullif(trim(coalesce(new.email, new.data ->> coalesce(marked, 'email'), case
    when marked is null and (jsonb_array_length(emails) = 1 or new.user_id is null) then new.data ->> (emails ->> 0)
  end)), '');
  if new.email is not null then
    new.email := core.valid_email(new.email);
    new.data := jsonb_build_object(coalesce(marked, 'email'), new.email) || new.data;
  elsif new.user_id is null then
    perform fence.fail(400, 'required', 'email is required of a guest.', 'email');
  end if;
  new.data := (select jsonb_object_agg(input ->> 'name', pages.read_answer(input, new.data -> (input ->> 'name')))
    from jsonb_array_elements(inputs) as input);
  new.questions := (select jsonb_object_agg(input ->> 'name', left(coalesce(input ->> 'label', input ->> 'name'), 200))
    from jsonb_array_elements(inputs) as input);
  return new;
end
$$;
create trigger check_form before insert on pages.submissions for each row
  when (row_security_active('pages.submissions'::regclass)) execute function pages.check_submission();

create or replace function pages.submit(slug text, visitor text, form text, email text, data jsonb) returns void
language plpgsql as $$
declare
  v record := pages.visit(slug, visitor);
begin
  perform fence.fail_unseen() where (v.page).id is null;
  perform fence.check_length('email', email, 254);
  insert into pages.submissions (org_id, page_id, form, variant, email, data) values ((v.page).org_id, (v.page).id,
    form, v.variant, email, data);
  perform pages.record(slug, visitor, 'conversion');
end
$$;
grant execute on function pages.submit, pages.read_answer, pages.demand to rowfence_guest;

call fence.expose('pages.submissions', 'staff', '/portal/submissions', search => '{form,email,data}');
comment on table pages.submissions is 'What a viewer sent through a form.';
comment on column pages.submissions.questions is
  'Each field''s label, as the form then had it. It is null in those from before version 0.3.0.';
