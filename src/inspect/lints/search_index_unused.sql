select format('search of %s', path),
  'Its table, columns or policies are no longer as fence.index_search needs them, so the index only slows writes.',
  format('delete from fence.search_indexes where path = %L; call fence.drop_search_indexes(); '
    '-- and take the call out of the module %s', path, module)
from fence.search_indexes s where not exists (select from fence.indexed_search(s.path))
