-- Every member of every org reads it, and no audience writes it. Fill it in a migration.
call fence.share({{ plan.literal(plan.table.as_str()) }});
call fence.expose({{ plan.literal(plan.table.as_str()) }}, 'member', '{{ plan.staff_path() }}', verbs => '{read}');

-- Comments are the documentation that the API and BI tools show.
call fence.comment_columns({{ plan.literal(plan.schema.as_str()) }});
