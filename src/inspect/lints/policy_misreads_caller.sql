-- Each of these functions always gives one row. So `org_id = (select org_id from …)` compares a column with itself.
select name, 'It uses a fence.my_ function in another form than (select * from …), and may be true of every row.',
  concat('alter ', name, ' using (' || regexp_replace(using_rule, slip, '(select * from \1)', 'g') || ')',
         ' with check (' || regexp_replace(check_rule, slip, '(select * from \1)', 'g') || ')', ';')
from policies, concat('\( SELECT [^()]*FROM (fence\.my_\w+\([^()]*\)) \w+\(\w+\)\)') as slip
where rules ~ 'fence\.my_'
