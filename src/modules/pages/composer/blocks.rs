//! A draft's tree of blocks, and the changes that the editor makes to its shape.

use rowfence::screen::{display_text, items};
use serde_json::Value;

/// A block's index at each level.
pub type Place = Vec<usize>;

pub const TYPES: [(&str, &str); 10] = [
    ("heading", "Heading"),
    ("text", "Text"),
    ("image", "Image"),
    ("button", "Button"),
    ("section", "Section"),
    ("form", "Form"),
    ("table", "Table"),
    ("list", "List"),
    ("html", "HTML"),
    ("divider", "Divider"),
];

pub fn type_name(kind: &str) -> Option<&'static str> {
    TYPES.iter().find(|(known, _)| *known == kind).map(|(_, name)| *name)
}

/// The start of what a block says.
pub fn excerpt(block: &Value) -> String {
    let texts = ["text", "label", "alt", "layout", "name", "src", "html", "items"]
        .map(|prop| display_text(&block["props"][prop]));
    texts.into_iter().find(|text| !text.is_empty()).unwrap_or_default().chars().take(120).collect()
}

pub fn parse(text: &str) -> Option<Place> {
    text.split('.').map(|index| index.parse().ok()).collect()
}

pub fn spell(place: &[usize]) -> String {
    place.iter().map(usize::to_string).collect::<Vec<_>>().join(".")
}

pub fn at<'a>(blocks: &'a Value, place: &[usize]) -> Option<&'a Value> {
    let (first, rest) = place.split_first()?;
    rest.iter().try_fold(blocks.get(first)?, |block, index| block["children"].get(index))
}

/// Tells whether a block is still as a form showed it. Its children count only if they would go with it.
pub fn digest(block: &Value, with_children: bool) -> String {
    let children = if with_children { &block["children"] } else { &Value::Null };
    rowfence::secret::digest(format!("{}{}{}{children}", block["type"], block["props"], block["guards"]).as_bytes())
}

/// Where the block with this digest is now. Others may have moved it since it was at `place`.
pub fn find(blocks: &Value, place: &[usize], wanted: &str, with_children: bool) -> Option<Place> {
    if at(blocks, place).is_some_and(|block| digest(block, with_children) == wanted) {
        return Some(place.to_vec());
    }
    let (mut pending, mut found) = (vec![(blocks, Vec::new())], Vec::new());
    while let Some((level, parent)) = pending.pop() {
        for (index, block) in items(level).iter().enumerate() {
            let own = [&parent[..], &[index]].concat();
            found.extend((digest(block, with_children) == wanted).then(|| own.clone()));
            pending.push((&block["children"], own));
        }
    }
    <[Place; 1]>::try_from(found).ok().map(|[only]| only)
}

/// The array that has this place, and the index in it.
fn level_of<'a>(blocks: &'a mut Value, place: &[usize]) -> Option<(&'a mut Vec<Value>, usize)> {
    let (index, parents) = place.split_last()?;
    let level = parents.iter().try_fold(blocks, |level, parent| {
        let children = &mut level.get_mut(parent)?["children"];
        if children.is_null() {
            *children = Value::Array(Vec::new());
        }
        Some(children)
    })?;
    Some((level.as_array_mut()?, *index))
}

pub fn remove(blocks: &mut Value, place: &[usize]) -> Option<Value> {
    let (level, index) = level_of(blocks, place)?;
    (index < level.len()).then(|| level.remove(index))
}

pub fn insert(blocks: &mut Value, place: &[usize], block: Value) -> Option<()> {
    let (level, index) = level_of(blocks, place)?;
    (index <= level.len()).then(|| level.insert(index, block))
}

/// Where a new block goes: last in the chosen section, after any other chosen block, or else last on the page.
pub fn place_for_new(blocks: &Value, chosen: Option<&Place>) -> Place {
    match chosen.and_then(|place| Some((place.split_last()?, at(blocks, place)?))) {
        Some(((index, parents), block)) if block["type"] == "section" => {
            [parents, &[*index, items(&block["children"]).len()]].concat()
        }
        Some(((index, parents), _)) => [parents, &[index + 1]].concat(),
        None => vec![items(blocks).len()],
    }
}

/// Where a move would put a block, once it is out of its own place. None if it cannot go that way.
pub fn destination(blocks: &Value, place: &[usize], way: &str) -> Option<Place> {
    let (index, parents) = place.split_last()?;
    let sibling = |index: usize| Some([parents, &[index]].concat()).filter(|place| at(blocks, place).is_some());
    match way {
        "up" => sibling(index.checked_sub(1)?),
        "down" => sibling(index + 1),
        "in" => {
            let above = sibling(index.checked_sub(1)?)
                .filter(|above| at(blocks, above).is_some_and(|it| it["type"] == "section"))?;
            Some(place_for_new(blocks, Some(&above)))
        }
        "out" => parents.split_last().map(|(parent, above)| [above, &[parent + 1]].concat()),
        _ => None,
    }
}
