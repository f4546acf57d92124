select format('org %s', org), 'Its members, roles or sessions were changed with triggers off, so its members still '
  'have the access that they had before.',
  'set role rowfence_owner; select core.mend_standings(); reset role;'
from core.orgs_out_of_step() as org
