-- Periods of time, for the groups of an aggregate.

create or replace function fence.check_time_zone(zone text) returns void
language plpgsql stable as $$
begin
  perform pg_catalog.now() at time zone zone;
exception when invalid_parameter_value then
  perform fence.fail(400, 'invalid_parameter', 'timeZone must name a time zone, such as Europe/Paris.', 'timeZone');
end
$$;

-- An instant as the zone's clocks show it, with their offset.
create or replace function fence.local_text(instant timestamptz, zone text) returns text
language sql stable strict
return case when not isfinite(instant) then instant::text else (
  select regexp_replace(to_json(local) #>> '{}', '( BC)?$', concat(case when shift < '0' then '-' else '+' end,
    to_char(greatest(shift, -shift), 'HH24:MI'), '\1'))
  from timezone(zone, instant) as local, lateral (select local - timezone('UTC', instant)) as shifts (shift)) end;

grant execute on function fence.check_time_zone, fence.local_text to rowfence_any;
