//! The block editor, with a preview beside it. Each change is saved as a version.

use askama::Template;
use poem::http::{Method, StatusCode};
use rowfence::screen::{Field, Form, Link, Outcome, PageRequest, Section, allows, display_text, escape, items};
use rowfence::{Problem, Result};
use serde_json::{Value, json};

use super::blocks::{self, Place};
use super::{Draft, props, publishing};

const MOVES: [(&str, &str); 4] = [
    ("up", "Move up"),
    ("down", "Move down"),
    ("in", "Move into the section above"),
    ("out", "Move out of its section"),
];

#[derive(Template)]
#[template(path = "composer_frames.html")]
pub struct Frames {
    /// Each one's title and address.
    pub frames: Vec<(String, String)>,
}

/// One level of the tree of blocks.
#[derive(Template, Clone)]
#[template(path = "composer_outline.html")]
struct Outline<'a> {
    blocks: &'a Value,
    place: Place,
    chosen: Option<&'a Place>,
    roles: &'a [Value],
    /// The editor's address, which takes a block's place at its end.
    address: &'a str,
}

struct Line<'a> {
    kind: &'static str,
    excerpt: String,
    audience: String,
    target: String,
    is_chosen: bool,
    children: Option<Outline<'a>>,
}

impl<'a> Outline<'a> {
    fn lines(&self) -> Vec<Line<'a>> {
        let line = |(index, block): (usize, &'a Value)| {
            let place = [&self.place[..], &[index]].concat();
            Line {
                kind: blocks::type_name(&display_text(&block["type"])).unwrap_or_default(),
                excerpt: blocks::excerpt(block),
                audience: props::audience(block, self.roles),
                target: format!("{}{}", self.address, blocks::spell(&place)),
                is_chosen: self.chosen == Some(&place),
                children: items(&block["children"]).first().map(|_| Outline {
                    blocks: &block["children"],
                    place,
                    ..*self
                }),
            }
        };
        items(self.blocks).iter().enumerate().map(line).collect()
    }
}

pub async fn page(request: &mut PageRequest<'_>, draft: &Draft) -> Result<Outcome> {
    let variant = items(&draft.record["variants"]).iter().position(|it| it["name"] == request.parameter("variant"));
    let tree = variant.map_or(&draft.record["blocks"], |index| &draft.record["variants"][index]["blocks"]);
    if let Some(outcome) = publishing::take_step(request, draft).await {
        return Ok(outcome);
    } else if ["block", "move", "remove"].contains(&request.field("action")) {
        let saved = save(request, draft, variant, tree.clone()).await;
        if let Some((place, notice)) = request.keep(saved) {
            return Ok(request.done(request.here(&[("block", &blocks::spell(&place)), ("new", "")]), notice));
        }
    }

    let roles = request.list("/portal/roles").await?;
    let chosen = blocks::parse(request.parameter("block")).filter(|place| blocks::at(tree, place).is_some());
    let here = request.here(&[("block", ""), ("new", "")]);
    let address = format!("{here}{}block=", if here.contains('?') { '&' } else { '?' });
    let outline =
        Outline { blocks: tree, place: Vec::new(), chosen: chosen.as_ref(), roles: &roles, address: &address };
    let outline = match items(tree).is_empty() {
        true => Section::new("Blocks", None, Vec::new()).text("The page is empty."),
        false => Section::new("Blocks", None, Vec::new()).html(outline.render().map_err(Problem::internal)?),
    };
    let mut sections = Vec::new();
    if allows(&draft.record, "update") {
        sections.extend(block_section(request, tree, chosen.as_ref(), &roles).await?);
        let kinds = blocks::TYPES.map(|(kind, name)| Link::new(name, &request.here(&[("new", kind)])));
        let whither = match chosen.as_ref().and_then(|place| blocks::at(tree, place)) {
            Some(block) if block["type"] == "section" => "Add to this section",
            Some(_) => "Add after this block",
            None => "Add a block",
        };
        sections.extend([outline.buttons(Vec::from_iter(chosen.is_some().then(|| Link::new("Choose none", &here))))]);
        sections.push(Section::new(whither, None, Vec::new()).buttons(kinds.into()));
    } else {
        sections.push(outline);
    }
    let aside = vec![publishing::steps(draft, false), preview(request, draft, &roles)?];
    Ok(draft.page(request, "", sections).beside(aside).into())
}

/// The form for the chosen block, or for a new one.
async fn block_section(
    request: &PageRequest<'_>,
    tree: &Value,
    chosen: Option<&Place>,
    roles: &[Value],
) -> Result<Option<Section>> {
    let existing = chosen.and_then(|place| blocks::at(tree, place));
    // What was typed for a block that has since gone is offered as a new one.
    let orphan = Some(request.field("type")).filter(|kind| existing.is_none_or(|block| block["type"] != *kind));
    let new = [request.parameter("new")].into_iter().chain(orphan).find(|kind| blocks::type_name(kind).is_some());
    let blank = json!({"type": new});
    let Some(block) = new.map(|_| &blank).or(existing) else { return Ok(None) };
    let (kind, sources) =
        (display_text(&block["type"]), request.list("/portal/data-sources?sort=name&limit=1000").await?);
    let name = blocks::type_name(&kind).unwrap_or_default();

    let mut fields = vec![
        Field::hidden("type", &kind),
        Field::version("digest", existing.map(|block| blocks::digest(block, false)).unwrap_or_default()),
        Field::version("isNew", new.map_or("", |_| "true")),
    ];
    fields.extend(props::fields(block, roles, &sources));
    let Some(place) = chosen.filter(|_| new.is_none()) else {
        let section = Section::new(
            &format!("New block: {name}"),
            None,
            vec![Form::new("block", "Add block", fields).guarding_edits()],
        );
        return Ok(Some(section.buttons(vec![Link::new("Cancel", &request.here(&[("new", "")]))])));
    };
    let digest = |with_children| Field::version("digest", blocks::digest(block, with_children));
    let moves = MOVES.into_iter().filter(|(way, _)| blocks::destination(tree, place, way).is_some());
    let moves = moves.map(|(way, label)| Form::new("move", label, vec![Field::version("way", way), digest(false)]));
    let remove = Form::new("remove", "Remove it, and all that is in it", vec![digest(true)]).confirmed("Remove");
    let forms = [Form::new("block", "Save block", fields).guarding_edits()].into_iter().chain(moves).chain([remove]);
    Ok(Some(Section::new(name, None, forms.collect())))
}

/// Applies the form to the draft as it is now, so that it keeps what others have done to other blocks. Gives the
/// block to choose next, and what happened.
async fn save(
    request: &mut PageRequest<'_>,
    draft: &Draft,
    variant: Option<usize>,
    mut tree: Value,
) -> Result<(Place, &'static str)> {
    let stale = || {
        let detail = "Someone changed or removed this block after you opened it, so nothing was saved. Check what is \
                      in its place now, and then send the form again.";
        Problem::new(StatusCode::CONFLICT, "stale_version", detail)
    };
    if variant.is_none() && !request.parameter("variant").is_empty() {
        return Err(Problem::new(StatusCode::CONFLICT, "stale_version", "That variant is gone, so nothing was saved."));
    }
    let (action, before) = (request.field("action"), tree.clone());
    let opened = blocks::parse(request.parameter("block")).unwrap_or_default();
    let found = blocks::find(&tree, &opened, request.field("digest"), action == "remove");
    let (place, mut block) = if request.field("isNew") == "true" {
        if found.is_none() && !request.field("digest").is_empty() {
            return Err(stale());
        }
        (blocks::place_for_new(&tree, found.as_ref()), json!({"type": request.field("type")}))
    } else {
        let place = found.ok_or_else(stale)?;
        let moved =
            (action == "move").then(|| blocks::destination(&tree, &place, request.field("way")).ok_or_else(stale));
        let block = blocks::remove(&mut tree, &place).ok_or_else(stale)?;
        (moved.transpose()?.unwrap_or(place), block)
    };
    let questions = if action == "block" { props::apply(&mut block, request) } else { Vec::new() };
    let (next, notice) = match action {
        "remove" => (Vec::new(), "The block is removed from the draft."),
        "move" => (place.clone(), "The block is moved in the draft."),
        _ => (place.clone(), "The block is saved to the draft."),
    };
    if action != "remove" {
        blocks::insert(&mut tree, &place, block).ok_or_else(stale)?;
    }
    if tree == before {
        return Ok((next, "You changed nothing, so nothing was saved."));
    }
    let body = match variant {
        None => json!({"blocks": tree}),
        Some(index) => {
            let mut variants = draft.record["variants"].clone();
            variants[index]["blocks"] = tree;
            json!({"variants": variants})
        }
    };
    let saved = request.try_send(Method::PATCH, &draft.route, body, Some(&draft.tag)).await;
    saved.map(|_| (next, notice)).map_err(|problem| at_input(problem, &place, &questions))
}

/// The API names a fault by its path in the page. For this block's own, that becomes the name of its input.
fn at_input(problem: Problem, place: &[usize], questions: &[usize]) -> Problem {
    let own = format!("blocks[{}].", blocks::spell(place).replace('.', "].children["));
    let path = problem.field.as_deref().unwrap_or_default();
    let input = path.split_once(&own).and_then(|(_, rest)| match rest.split_once('.')? {
        ("props", "fields") => Some("fields[0].label".to_owned()),
        ("props", prop) => Some(match prop.strip_prefix("fields[").and_then(|rest| rest.split_once(']')) {
            Some((index, part)) => format!("fields[{}]{part}", questions.get(index.parse::<usize>().ok()?)?),
            None => prop.to_owned(),
        }),
        (guard, part) => guard.starts_with("guards[").then(|| part.to_owned()),
    });
    match input {
        Some(_) if path.ends_with(".fields") => {
            Problem::bad_request("invalid_value", "A form needs from 1 to 50 questions.").at("fields[0].label")
        }
        Some(input) if input.ends_with(".options") => {
            Problem::invalid("invalid_value", &input, "must have at least one")
        }
        Some(input) => Problem { detail: problem.detail.replacen(path, &input, 1), ..problem }.at(input),
        None if problem.detail.ends_with("a name of its own.") => {
            Problem::invalid("invalid_value", "name", "must differ from that of the page's other forms")
        }
        None => problem,
    }
}

fn preview(request: &PageRequest, draft: &Draft, roles: &[Value]) -> Result<Section> {
    let (viewer, variant) = (request.parameter("as"), request.parameter("variant"));
    let usual = [("", "Everyone: every block"), ("guest", "A guest"), ("member", "A member with no role")];
    let roles = roles.iter().map(|role| (display_text(&role["id"]), display_text(&role["displayName"])));
    let viewers = usual.into_iter().map(|(value, label)| (value.to_owned(), label.to_owned())).chain(roles);
    let mut fields = vec![Field::select("as", "View as", viewers).value(viewer).optional()];
    if let variants @ [_, ..] = items(&draft.record["variants"]) {
        let names = variants.iter().map(|it| (display_text(&it["name"]), display_text(&it["name"])));
        let names = [(String::new(), "The page itself".to_owned())].into_iter().chain(names);
        fields.push(Field::select("variant", "Variant to edit", names).value(variant).optional());
    } else {
        fields.push(Field::hidden("block", request.parameter("block")));
    }
    let source = format!("{}/preview?as={}&variant={}", draft.address, escape(viewer), escape(variant));
    let frame = Frames { frames: vec![("Preview".to_owned(), source.clone())] }.render().map_err(Problem::internal)?;
    let section = Section::new("Preview", None, Vec::new()).controls(Form::query("Show", fields)).html(frame);
    let has_own_rows = !["", "guest"].contains(&viewer) && draft.record.to_string().contains("dataSourceId");
    let section =
        section.text(if has_own_rows { "The blocks are this viewer's, and a table's rows are your own." } else { "" });
    Ok(section.buttons(vec![Link::new("Open at full size", &source)]))
}
