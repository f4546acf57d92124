-- Comments for the columns that have none beside their table.
comment on table core.member_roles is 'One role of one member.';
comment on table core.team_members is 'One member of one team.';
comment on table core.audit_log is 'A change or a refusal. The view core.audit adds the record''s contents.';
comment on table core.audit_contents is 'The contents of an audit entry, for those who can see its record.';
comment on view core.team_list is 'A group of staff, with its members and managers.';

call fence.comment_columns('core', '{
  "action": "What happened, such as order_update or access_denied.",
  "actor_name": "The name of the user or key at the time.",
  "address": "The client''s IP address.",
  "after": "The record after the change.",
  "audience": "staff, or a party audience such as customer.",
  "before": "The record before the change.",
  "changed_fields": "The fields that an update changed.",
  "connection_limit": "The most connections that it may have at once.",
  "display_name": "Its name for people.",
  "entity_id": "The record''s id.",
  "entity_name": "The record''s name at the time.",
  "entity_type": "The kind of record, such as order.",
  "expires_at": "When it stops working.",
  "is_manager": "Whether the member manages the team.",
  "key": "Its dotted name, such as orders.view.",
  "kind": "Its kind.",
  "manager_ids": "The members who manage it.",
  "member_id": "Refers to core.members.",
  "member_ids": "Its members, managers included.",
  "module": "The module that declares it.",
  "permissions": "The permissions that it gives.",
  "request_id": "The X-Request-Id of the request.",
  "role_ids": "Its roles.",
  "rotated_at": "When its password was last replaced.",
  "subject_id": "The record that one must see in order to see this entry, if any.",
  "user_agent": "The client''s User-Agent.",
  "user_id": "The account.",
  "username": "The name to connect to Postgres with."
}');
