alter table fence.annotations drop constraint annotations_kind_known,
  add constraint annotations_kind_known check (kind in ('example', 'schema', 'field', 'screen', 'picker'));
