insert into core.member_roles
select a.org_id, a.member_id, r.id, r.audience
from demo.accounts a join core.roles r on r.org_id = a.org_id
  and (a.name, r.name) in (('editor', 'content_editor'), ('technician', 'technician'));
update core.members set attributes = '{"department": "IT", "level": 4}'
  where id = (select member_id from demo.accounts where name = 'technician');

do $$
declare
  account text;
  theme uuid;
  source uuid;
  home uuid;
  handbook uuid;
  old uuid;
  reviewer uuid;
begin
  foreach account in array '{admin,rival_admin}'::text[] loop
    call demo.act_as(account);
    insert into pages.themes (name, primary_color) values ('Autumn', '#a8431c');
    insert into pages.themes (name, primary_color, background_color, corner_radius) values (
      'Harbour', '#14589e', '#fcfcfa', 12) returning id into theme;
    perform pages.set_default_theme(theme);
    insert into pages.data_sources (name, resource) values ('My orders', '/customer-portal/orders?limit=5') returning id
      into source;

    insert into pages.pages (title, slug, is_public, is_home_page, blocks) values (
      'Home', 'home', true, true, replace($json$[
      {"type": "section", "props": {"layout": "hero"}, "children": [
        {"type": "heading", "props": {"level": 1, "text": "Freight that arrives when we said it would"}},
        {"type": "text", "props": {"text": "One call books a vetted truck, and one page shows where it is."}},
        {"type": "button", "props": {"text": "Open your portal", "href": "/org"}},
        {"type": "text", "props": {"text": "Welcome back."}, "guards": [{"type": "authenticated"}]}]},
      {"type": "section", "guards": [{"type": "role", "roles": ["customer_admin", "customer_viewer"]}], "children": [
        {"type": "heading", "props": {"text": "Your latest orders"}},
        {"type": "table", "props": {"dataSourceId": "SOURCE", "columns": [
          {"key": "origin", "label": "From"}, {"key": "destination", "label": "To"}, {"key": "commodity",
            "label": "Freight"}, {"key": "status", "label": "Status"}]}}]},
      {"type": "section", "props": {"layout": "card"},
        "guards": [{"type": "permission", "permissions": ["loads.update"]}], "children": [
        {"type": "heading", "props": {"level": 3, "text": "For dispatch"}},
        {"type": "text", "props": {"text": "Confirm tomorrow's pickups before four o'clock."}}]},
      {"type": "section", "props": {"layout": "card"},
        "guards": [{"type": "custom", "expression": "user.department === 'IT' && user.level > 3"}], "children": [
        {"type": "heading", "props": {"level": 3, "text": "For senior IT staff"}},
        {"type": "text", "props": {"text": "The maintenance window is on Sunday at two."}}]},
      {"type": "section", "props": {"layout": "columns"}, "children": [
        {"type": "section", "props": {"layout": "card"}, "children": [
          {"type": "heading", "props": {"level": 3, "text": "A price within the hour"}},
          {"type": "text", "props": {"text": "Dry, chilled or flatbed. A quote stands for seven days."}}]},
        {"type": "section", "props": {"layout": "card"}, "children": [
          {"type": "heading", "props": {"level": 3, "text": "Carriers we know"}},
          {"type": "text", "props": {"text": "We check authority and insurance before every load."}}]},
        {"type": "section", "props": {"layout": "card"}, "children": [
          {"type": "heading", "props": {"level": 3, "text": "Papers in one place"}},
          {"type": "html",
            "props": {"html": "<p>Bills of lading and proofs of delivery, <em>the day they are signed</em>.</p>"}}]}]},
      {"type": "section", "children": [
        {"type": "heading", "props": {"text": "Tell us what you need moved"}},
        {"type": "form", "props": {"name": "enquiry", "submitLabel": "Ask for a call", "fields": [
          {"name": "name", "label": "Your name", "required": true},
          {"name": "email", "label": "Email", "type": "email", "required": true},
          {"name": "message", "label": "From where to where?", "type": "textarea"}]}}]}
    ]$json$, 'SOURCE', source::text)::jsonb) returning id into home;

    insert into pages.pages (title, slug, required_permissions, blocks) values (
      'Dispatch handbook', 'handbook', '{loads.update}', '[
      {"type": "heading", "props": {"level": 1, "text": "Dispatch handbook"}},
      {"type": "list", "props": {"items": ["Check the insurance.", "Agree the rate.", "Send the confirmation."]}},
      {"type": "form", "props": {"fields": [{"name": "suggestion", "label": "What is missing here?"}]}}]') returning id
        into handbook;
    insert into pages.pages (title, slug) values ('Last year''s rates', 'old-rates') returning id into old;
    perform pages.publish(home), pages.publish(handbook), pages.delete_page(old), pages.create_preview(home);

    perform set_config('fence.org', fence.org_id()::text, true);
    insert into pages.submissions (org_id, page_id, form, variant, email, data) values
      (fence.org_id(), home, 'enquiry', 'control', 'grower@mail.example',
        '{"name": "Valley Growers", "message": "Salinas to Reno, weekly."}'),
      (fence.org_id(), handbook, 'form', 'control', null, '{"suggestion": "What to do on a holiday."}');
    insert into pages.daily_counts select fence.org_id(), home, current_date - n, 'control', 'view', 40 + n * 7 % 23
      from generate_series(1, 7) as n;
    insert into pages.events (page_id, variant, kind) values (home, 'control', 'conversion'),
      (handbook, 'control', 'view');
    perform set_config('fence.org', '', true);
  end loop;

  -- Globex has its pages approved. Acme publishes at once.
  call demo.add_account('rival_editor', 'Globex Editor', 'globex.example', 'globex', 'content_editor');
  select id into reviewer from core.roles where org_id = fence.org_id() and name = 'content_editor';
  perform pages.set_approval_steps(array[reviewer]);
  call demo.act_as('rival_editor');
  perform pages.approve(home);
end
$$;
