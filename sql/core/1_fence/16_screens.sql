-- How the workspace shows a route. None of it changes who may see or do what. `migrate` checks the names.

create or replace procedure fence.declare_screen(
  path text,
  title text default null,
  -- A list's columns, or the arguments that a function's form asks for.
  columns text[] default null,
  -- A list's order, as the sort parameter spells it.
  sort text default null,
  -- What a record is called, with columns in braces.
  record_title text default null,
  -- Its place among its module's in the menu. Those with none follow, by title.
  menu_position int default null,
  is_in_menu boolean default true,
  -- In place of the comment, which is written for the API's clients.
  description text default null)
language sql set search_path = pg_catalog, pg_temp as $$
  call fence.annotate('screen', path, '', json_build_object(
    'title', title, 'columns', columns, 'sort', sort, 'record_title', record_title, 'menu_position', menu_position,
    'is_hidden', is_in_menu is false, 'description', description));
$$;

-- The choices for a column or an argument that no foreign key explains. `source` is a GET of the API, in which a
-- column in braces stands for the record's value. `value` and `label` are fields of its answer.
create or replace procedure fence.declare_picker(
  path text, column_name text, source text, value text default 'id', label text default null)
language sql set search_path = pg_catalog, pg_temp as $$
  call fence.annotate('picker', path, column_name, json_build_object('source', source, 'value', value, 'label', label));
$$;
