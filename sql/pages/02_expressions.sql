-- A custom guard's expression, such as user.department === 'IT' && user.level > 3. It is parsed when
-- a page is saved, into steps for a stack: {"value": …}, {"attribute": […]} or {"operator": …}.

create or replace function pages.literal(token text) returns jsonb
language sql immutable
return case
  when token in ('true', 'false') then token::jsonb
  when left(token, 1) in ('''', '"') and length(token) > 1 and right(token, 1) = left(token, 1)
    then to_jsonb(regexp_replace(substr(token, 2, length(token) - 2), '\\(.)', '\1', 'g'))
  when token ~ '^-?[0-9]+(\.[0-9]+)?$' then to_jsonb(token::numeric)
end;

create or replace function pages.parse_expression(source text, field text) returns jsonb
language plpgsql as $$
declare
  scalar constant text := $re$'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|-?[0-9]+(?:\.[0-9]+)?|true|false$re$;
  binding constant jsonb := '{"||": 1, "&&": 2, "===": 3, "!==": 3, "==": 3, "!=": 3, "<": 4, "<=": 4, ">": 4, ">=": 4,
    "!": 5, "includes": 6}';
  token text;
  place int := 1;
  steps jsonb := '[]';
  waiting text[] := '{}';
  wants_value boolean := true;
  fault text;
begin
  if length(source) > 500 then
    perform fence.fail(400, 'invalid_expression', field || ' must have at most 500 characters.', field);
  end if;
  for token in
    select piece[1] from regexp_matches(source, format(
      $re$\s+|%1$s|\[\s*(?:(?:%1$s)\s*(?:,\s*(?:%1$s)\s*)*)?\]|$re$
        || $re$user(?:\.(?!includes\s*\()[A-Za-z_]\w*)+|\.includes\s*\(|[=!]==?|[<>]=?|&&|\|\||\w+|.$re$,
      scalar), 'g') as piece
  loop
    if token ~ '^\s' then
      null;
    elsif wants_value and token in ('(', '!') then
      waiting := token || waiting;
    elsif wants_value then
      steps := steps || case
        when token ~ '^user\.' then jsonb_build_object('attribute', (string_to_array(token, '.'))[2:])
        when token ~ '^\[.*\]$' then jsonb_build_object('value',
          array(select pages.literal(item[1]) from regexp_matches(token, scalar, 'g') as item))
        when pages.literal(token) is not null then jsonb_build_object('value', pages.literal(token)) end;
      fault := case when steps is null then 'expected a value, such as user.level, 3 or ''IT''' end;
      wants_value := false;
    elsif token = ')' or binding ? token and token not in ('!', 'includes') or token ~ '^\.includes' then
      while waiting[1] <> '('
        and (token = ')' or (binding -> waiting[1])::int >= coalesce((binding -> token)::int, 6)) loop
        steps := steps || jsonb_build_object('operator', waiting[1]);
        waiting := waiting[2:];
      end loop;
      fault := case when token = ')' and waiting[1] is null then 'this bracket closes nothing' end;
      waiting := case when token = ')' then waiting[2:]
        when binding ? token then token || waiting else '{(,includes}' || waiting end;
      wants_value := token <> ')';
    else
      fault := 'expected an operator, such as ===, > or &&';
    end if;
    if cardinality(array_positions(waiting, '(')) + cardinality(array_positions(waiting, '!')) > 16 then
      fault := 'it is nested more than 16 deep';
    end if;
    exit when fault is not null;
    place := place + length(token);
  end loop;

  fault := coalesce(fault, case when wants_value then 'expected a value'
                                when '(' = any (waiting) then 'a bracket is not closed' end);
  if fault is not null then
    perform fence.fail(400, 'invalid_expression', format('%s, at position %s: %s.', field, place, fault), field);
  end if;
  return steps || coalesce((select jsonb_agg(jsonb_build_object('operator', operator))
                            from unnest(waiting) as operator), '[]');
end
$$;

-- False if any attribute is missing or any operand has the wrong type, wherever that is in the expression.
create or replace function pages.evaluate(steps jsonb, attributes jsonb) returns boolean
language plpgsql immutable as $$
declare
  stack jsonb[] := '{}';
  operator text;
  a jsonb;
  b jsonb;
  types text;
  result jsonb;
begin
  for i in 0 .. jsonb_array_length(steps) - 1 loop
    operator := steps -> i ->> 'operator';
    if operator is null then
      result := coalesce(steps -> i -> 'value',
                         attributes #> translate(steps -> i ->> 'attribute', '[]', '{}')::text[]);
    elsif operator = '!' then
      result := case stack[1] when 'true' then 'false' when 'false' then 'true' end;
      stack := stack[2:];
    else
      b := stack[1];
      a := stack[2];
      stack := stack[3:];
      types := jsonb_typeof(a) || ' ' || jsonb_typeof(b);
      result := to_jsonb(case
        when operator = 'includes' then case
          when types = 'string string' then strpos(a #>> '{}', b #>> '{}') > 0
          when types ~ '^array (string|number|boolean)'
            and (a = '[]' or jsonb_typeof(a -> 0) = jsonb_typeof(b)) then a @> b end
        when types not in ('string string', 'number number', 'boolean boolean') then null
        when operator in ('===', '==') then a = b
        when operator in ('!==', '!=') then a <> b
        when types = 'boolean boolean' then
          case operator when '&&' then a::boolean and b::boolean when '||' then a::boolean or b::boolean end
        else case operator when '<' then a < b when '<=' then a <= b when '>' then a > b when '>=' then a >= b end end);
    end if;
    if result is null then
      return false;
    end if;
    stack := array_prepend(result, stack);
  end loop;
  return stack[1] = 'true';
end
$$;
