-- What the OpenAPI document cannot learn from the catalog. The types and props are those that a save checks.
do $$
declare
  types json := (select json_agg(type order by type) from jsonb_object_keys(pages.block_shapes()) as type);
  props json := (
    select json_object_agg(prop, (jsonb_build_object('type', json_type, 'nullable', true, 'description', uses)
      || case json_type when 'array' then '{"items": {}}' else '{}' end::jsonb) order by prop)
    from (select prop, min(rtrim(shape, '!')) as json_type, format('For %s.', string_agg(
            type || case when shape like '%!' then ' (required)' else '' end, ', ' order by type)) as uses
          from jsonb_each(pages.block_shapes()) as blocks (type, props), jsonb_each_text(props) as own (prop, shape)
          group by prop) as merged);
begin
  call fence.declare_schema('BlockType', json_build_object('type', 'string', 'enum', types));
  call fence.declare_schema('BlockProps', json_build_object('type', 'object', 'properties', props));
  call fence.describe_field('SiteBlock', 'type', json_build_object('enum', types));
  call fence.describe_field('SiteBlock', 'props', json_build_object('type', 'object', 'properties', props));
end
$$;

call fence.declare_schema('BlockGuard', '{
  "type": "object", "required": ["type"], "additionalProperties": false,
  "description": "A viewer sees a block if they pass all of its guards, and those of the blocks around it.",
  "properties": {
    "type": {"type": "string", "enum": ["authenticated", "role", "permission", "custom"]},
    "roles": {"type": "array", "nullable": true, "items": {"type": "string"}, "description": "For role."},
    "permissions": {"type": "array", "nullable": true, "items": {"type": "string"}, "description": "For permission."},
    "expression": {"type": "string", "nullable": true, "description": "For custom."}}}');
call fence.declare_schema('PageBlock', '{
  "type": "object", "required": ["type"], "additionalProperties": false,
  "properties": {
    "id": {"type": "string", "nullable": true, "description": "Any name, for your own use."},
    "type": {"$ref": "#/components/schemas/BlockType"},
    "props": {"nullable": true, "allOf": [{"$ref": "#/components/schemas/BlockProps"}]},
    "guards": {"type": "array", "nullable": true, "items": {"$ref": "#/components/schemas/BlockGuard"}},
    "children": {"type": "array", "nullable": true, "items": {"$ref": "#/components/schemas/PageBlock"}}}}');
call fence.declare_schema('PageVariant', '{
  "type": "object", "required": ["name", "weight", "blocks"], "additionalProperties": false,
  "properties": {
    "name": {"type": "string"},
    "weight": {"type": "number", "description": "The percentage of viewers who get it."},
    "blocks": {"type": "array", "items": {"$ref": "#/components/schemas/PageBlock"}}}}');

call fence.describe_field('/portal/pages', 'blocks',
  '{"type": "array", "items": {"$ref": "#/components/schemas/PageBlock"}}');
call fence.describe_field('/portal/pages', 'variants',
  '{"type": "array", "items": {"$ref": "#/components/schemas/PageVariant"}}');
call fence.describe_field('/portal/data-sources', 'headers',
  '{"type": "object", "nullable": true, "additionalProperties": {"type": "string"}}');
call fence.describe_field('Submission', 'data',
  '{"type": "object", "example": {"name": "Ann Lee", "email": "ann@example.com"}}');
call fence.describe_field('PageEvent', 'kind', '{"example": "interaction"}');

call fence.declare_example('/portal/pages', '{"title": "About us", "slug": "about-us", "blocks": [
  {"type": "heading", "props": {"text": "About us"}},
  {"type": "text", "props": {"text": "For members only."}, "guards": [{"type": "authenticated"}]}]}');
call fence.declare_example('/portal/data-sources', '{"name": "Teams", "resource": "/teams"}');
