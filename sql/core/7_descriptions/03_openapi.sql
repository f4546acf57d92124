-- What the OpenAPI document cannot learn from the catalog.
call fence.declare_schema('MirroredMember', '{
  "type": "object", "required": ["externalId", "name", "email"], "additionalProperties": false,
  "properties": {
    "externalId": {"type": "string", "maxLength": 200, "description": "Their id in the outside system."},
    "name": {"type": "string", "maxLength": 200},
    "email": {"type": "string", "maxLength": 200},
    "roles": {"type": "array", "items": {"type": "string"}, "description": "The names of staff roles."},
    "active": {"type": "boolean", "description": "False suspends them."},
    "attributes": {"type": "object"}}}');
call fence.describe_field('/sync/members', 'members',
  '{"type": "array", "items": {"$ref": "#/components/schemas/MirroredMember"}}');
call fence.describe_field('/members', 'attributes', '{"type": "object"}');

call fence.declare_example('/sync/members',
  '{"members": [{"externalId": "E100", "name": "Ann Lee", "email": "ann@example.com"}]}');
call fence.declare_example('/platform/limits', '{"name": "members", "value": "default"}');
call fence.declare_example('/platform/orgs/{id}/limits', '{"name": "members", "value": "250000"}');

-- The portals call a role by the name that people gave it.
call fence.declare_screen('/roles', record_title => '{display_name}');
