select name, 'It resolves the caller again for each row, which is slow and loses the index.',
  concat('alter ', name, ' using (' || regexp_replace(using_rule, bare, '(select \1)', 'g') || ')',
         ' with check (' || regexp_replace(check_rule, bare, '(select \1)', 'g') || ')', ';')
from policies,
  concat('(?<!SELECT )(fence\.(?:org_\w+|user_id|member_id|party_id|party_as|',
         'audience|account_id|session_id|is_super_admin)\([^()]*\))') as bare
where rules ~ bare or rules ~ 'fence\.(org_as|org_with|party_as)\([^'']'
