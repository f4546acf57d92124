//! The form for one block, and the block that it gives. Whatever the form does not show or change is kept.

use rowfence::screen::{Field, PageRequest, display_text, items};
use rowfence::web::readable;
use serde_json::{Value, json};

use super::{names_in, role_choice};

const ANSWERS: [(&str, &str); 8] = [
    ("text", "A line of text"),
    ("textarea", "Longer text"),
    ("email", "An email address"),
    ("tel", "A phone number"),
    ("number", "A number"),
    ("date", "A date"),
    ("checkbox", "Yes or no"),
    ("select", "One of some options"),
];
/// A form's editor has room for this many new questions at a time.
const NEW_QUESTIONS: usize = 2;

/// How a prop is typed.
#[derive(Clone, Copy)]
enum Input {
    Line,
    Text,
    Level,
    Layout,
    Source,
    Columns,
    Rows,
    Items,
}

/// Its name, its label, its input, whether it is required, and a hint.
type Prop = (&'static str, &'static str, Input, bool, &'static str);

fn props_of(kind: &str) -> &'static [Prop] {
    const SOURCE: Prop = ("dataSourceId", "Data source", Input::Source, false, "");
    const COLUMNS: Prop = ("columns", "Columns", Input::Columns, false, "One on each line, as key or as key: Heading.");
    const LINK: &str = "A web address, or a path that starts with a slash.";
    match kind {
        "section" => &[("layout", "Layout", Input::Layout, false, "")],
        "heading" => &[("text", "Text", Input::Line, true, ""), ("level", "Level", Input::Level, false, "")],
        "text" => &[("text", "Text", Input::Text, true, "")],
        "image" => &[
            ("src", "Address", Input::Line, true, LINK),
            ("alt", "Description", Input::Line, false, "For those who cannot see it."),
        ],
        "button" => &[("text", "Text", Input::Line, false, ""), ("href", "Link", Input::Line, true, LINK)],
        "html" => &[("html", "HTML", Input::Text, true, "Scripts and styles are taken out when it is shown.")],
        "table" => &[
            SOURCE,
            COLUMNS,
            ("rows", "Rows", Input::Rows, false, "Without a source: one on each line, with | between cells."),
        ],
        "list" => &[SOURCE, COLUMNS, ("items", "Items", Input::Items, false, "Without a source: one on each line.")],
        "form" => &[
            ("name", "Form name", Input::Line, false, "It tells this form from others on the page."),
            ("submitLabel", "Text of its button", Input::Line, false, ""),
        ],
        _ => &[],
    }
}

impl Input {
    fn text_of(self, value: &Value) -> String {
        let line = |item: &Value| match (self, item) {
            (_, Value::String(text)) => text.clone(),
            (Self::Columns, _) => format!("{}: {}", display_text(&item["key"]), display_text(&item["label"])),
            (Self::Rows, Value::Array(cells))
                if cells.iter().all(|cell| cell.as_str().is_some_and(|it| !it.contains(['|', '\n']))) =>
            {
                cells.iter().map(display_text).collect::<Vec<_>>().join(" | ")
            }
            _ => item.to_string(),
        };
        match value {
            Value::Array(lines) => lines.iter().map(line).collect::<Vec<_>>().join("\n"),
            other => display_text(other).replace("\r\n", "\n"),
        }
    }

    fn value_of(self, text: &str) -> Value {
        let item = |line: &str| match (self, line.split_once(':'), serde_json::from_str::<Value>(line)) {
            (Self::Columns, Some((key, "")), _) => json!(key.trim()),
            (Self::Columns, Some((key, label)), _) => json!({"key": key.trim(), "label": label.trim()}),
            (_, _, Ok(json @ (Value::Object(_) | Value::Array(_)))) => json,
            (Self::Rows, ..) => line.split('|').map(str::trim).collect(),
            _ => json!(line),
        };
        match self {
            _ if text.trim().is_empty() => Value::Null,
            Self::Columns | Self::Rows | Self::Items => {
                text.lines().map(str::trim).filter(|it| !it.is_empty()).map(item).collect()
            }
            Self::Level => text.parse::<u8>().map_or(json!(text), Value::from),
            Self::Text => json!(text),
            Self::Line | Self::Layout | Self::Source => json!(text.trim()),
        }
    }
}

fn first_guard<'a>(block: &'a Value, kind: &str) -> &'a Value {
    items(&block["guards"]).iter().find(|guard| guard["type"] == kind).unwrap_or(&Value::Null)
}

pub fn fields(block: &Value, roles: &[Value], sources: &[Value]) -> Vec<Field> {
    let field = |&(name, label, input, is_required, hint): &Prop| {
        let field = match input {
            Input::Line => Field::text(name, label),
            Input::Level => {
                let levels = (1..=6).map(|level| (level.to_string(), format!("Level {level}")));
                Field::select(name, label, [(String::new(), "The usual, level 2".to_owned())].into_iter().chain(levels))
            }
            Input::Layout => {
                Field::select(name, label, [("", "Plain"), ("hero", "Hero"), ("columns", "Columns"), ("card", "Card")])
            }
            Input::Source => {
                let sources = sources.iter().map(|source| (display_text(&source["id"]), display_text(&source["name"])));
                Field::select(name, label, [(String::new(), "None".to_owned())].into_iter().chain(sources))
            }
            _ => Field::textarea(name, label),
        };
        let field = field.value(input.text_of(&block["props"][name])).hint(hint);
        if is_required { field } else { field.optional() }
    };
    let mut fields: Vec<_> = props_of(&display_text(&block["type"])).iter().map(field).collect();
    if block["type"] == "form" {
        let questions = items(&block["props"]["fields"]).iter().chain([&Value::Null; NEW_QUESTIONS]);
        fields.extend(questions.enumerate().map(question_fields));
    }

    let guards = vec![
        Field::checkbox("signedIn", "Only those who are signed in", !first_guard(block, "authenticated").is_null()),
        role_choice("roles", "Only those with one of these roles", roles, &first_guard(block, "role")["roles"]),
        Field::text("permissions", "Only with all of these permissions")
            .value(display_text(&first_guard(block, "permission")["permissions"]))
            .hint("Such as orders.view, loads.view")
            .optional(),
        Field::text("expression", "Only if this holds")
            .value(display_text(&first_guard(block, "custom")["expression"]))
            .hint("Such as user.level > 3")
            .optional(),
    ];
    let group = Field::group("Who sees it", guards);
    fields.push(if items(&block["guards"]).is_empty() { group.collapsed() } else { group });
    fields
}

fn question_fields((index, question): (usize, &Value)) -> Field {
    let name = |part: &str| format!("fields[{index}].{part}");
    let text = |part: &str, label| Field::text(&name(part), label).value(display_text(&question[part])).optional();
    let label = text("label", "Question").value(display_text(question.get("label").unwrap_or(&question["name"])));
    let options = Input::Items.text_of(&question["options"]);
    let fields = vec![
        if question.is_null() { label } else { label.hint("Empty it to remove the question.") },
        Field::select(&name("type"), "Answer", ANSWERS).value(question["type"].as_str().unwrap_or("text")),
        Field::checkbox(&name("required"), "It must be answered", question["required"] == true),
        Field::checkbox(&name("isSender"), "It is the sender's address", question["isSender"] == true),
        Field::textarea(&name("options"), "Options")
            .value(options)
            .hint("For one of some options: one on each line.")
            .optional(),
    ];
    Field::group(&format!("Question {}", index + 1), fields)
}

fn set(object: &mut Value, key: &str, value: Value) {
    match (value, object.as_object_mut()) {
        (Value::Null, Some(object)) => drop(object.shift_remove(key)),
        (Value::Null, None) => {}
        (value, _) => object[key] = value,
    }
}

/// Gives the block what its form sent. Returns the form's index for each question that stays.
pub fn apply(block: &mut Value, request: &PageRequest) -> Vec<usize> {
    let mut props = block["props"].clone();
    for (name, _, input, ..) in props_of(&display_text(&block["type"])) {
        if request.field(name) != input.text_of(&props[*name]) {
            set(&mut props, name, input.value_of(request.field(name)));
        }
    }
    let mut kept = Vec::new();
    if block["type"] == "form" {
        let mut questions = Vec::new();
        for index in 0..items(&props["fields"]).len() + NEW_QUESTIONS {
            let taken = [items(&props["fields"]), &questions].concat();
            questions.extend(question(request, index, &props["fields"][index], &taken).inspect(|_| kept.push(index)));
        }
        props["fields"] = questions.into();
    }
    set(block, "props", props);

    let expression = request.field("expression").trim();
    let (roles, permissions) = (request.values("roles"), names_in(request.field("permissions")));
    let mut guards = items(&block["guards"]).to_vec();
    for (is_wanted, guard) in [
        (request.field("signedIn") == "true", json!({"type": "authenticated"})),
        (!roles.is_empty(), json!({"type": "role", "roles": roles})),
        (!permissions.is_empty(), json!({"type": "permission", "permissions": permissions})),
        (!expression.is_empty(), json!({"type": "custom", "expression": expression})),
    ] {
        let place = guards.iter().position(|own| own["type"] == guard["type"]);
        guards.splice(place.map_or(guards.len()..guards.len(), |place| place..place + 1), is_wanted.then_some(guard));
    }
    if guards != items(&block["guards"]) {
        set(block, "guards", if guards.is_empty() { Value::Null } else { guards.into() });
    }
    kept
}

/// A question keeps its name, by which its answers are stored. A new one's is made of its words.
fn question(request: &PageRequest, index: usize, was: &Value, taken: &[Value]) -> Option<Value> {
    let sent = |part: &str| request.field(&format!("fields[{index}].{part}")).trim();
    let (label, mut question) = (Some(sent("label")).filter(|label| !label.is_empty())?, was.clone());
    if was.is_null() {
        let plain = deunicode::deunicode(label).to_lowercase();
        let words = plain.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
        let stem: String = words.collect::<Vec<_>>().join("_").chars().take(40).collect();
        let stem =
            if stem.starts_with(|letter: char| letter.is_ascii_alphabetic()) { stem } else { format!("answer{stem}") };
        let mut names = [stem.clone()].into_iter().chain((2..).map(|number| format!("{stem}_{number}")));
        question["name"] = names.find(|name| taken.iter().all(|other| other["name"] != **name))?.into();
    }
    if label != display_text(was.get("label").unwrap_or(&was["name"])) {
        question["label"] = label.into();
    }
    if sent("type") != was["type"].as_str().unwrap_or("text") {
        question["type"] = sent("type").into();
    }
    for flag in ["required", "isSender"].into_iter().filter(|flag| (sent(flag) == "true") != (was[*flag] == true)) {
        question[flag] = (sent(flag) == "true").into();
    }
    if sent("options") != Input::Items.text_of(&was["options"]) {
        question["options"] = sent("options").lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    }
    Some(question)
}

/// Who a block is for, in a few words.
pub fn audience(block: &Value, roles: &[Value]) -> String {
    let words = |guard: &Value| match guard["type"].as_str() {
        Some("role") => {
            items(&guard["roles"]).iter().map(|it| super::role_name(roles, it)).collect::<Vec<_>>().join(" or ")
        }
        Some("permission") => display_text(&guard["permissions"]),
        Some("custom") => display_text(&guard["expression"]),
        _ => "those who are signed in".to_owned(),
    };
    items(&block["guards"]).iter().map(words).collect::<Vec<_>>().join("; ")
}

/// All that a block says, for comparing two.
pub fn summary(block: &Value, roles: &[Value]) -> String {
    let audience = Some(audience(block, roles)).filter(|it| !it.is_empty()).map(|it| format!("Only for: {it}"));
    let parts = [readable::cell("", &block["props"])].into_iter().filter(|it| !it.is_empty()).chain(audience);
    parts.collect::<Vec<_>>().join("; ").chars().take(1000).collect()
}
