//! Reads `pg_node_tree`, the form in which Postgres stores an expression that it has parsed.

use std::iter::Peekable;
use std::ops::Index;

#[derive(Debug)]
pub enum Node {
    Null,
    Word(String),
    List(Vec<Node>),
    Struct(String, Vec<(String, Node)>),
}

impl Node {
    pub fn parse(text: &str) -> Self {
        read(&mut tokens(text).peekable())
    }

    /// Such as OPEXPR. Empty for all but a struct.
    pub fn kind(&self) -> &str {
        if let Self::Struct(kind, _) = self { kind } else { "" }
    }

    pub fn word(&self) -> &str {
        if let Self::Word(word) = self { word } else { "" }
    }

    pub fn number(&self) -> Option<u32> {
        self.word().parse().ok()
    }

    pub fn items(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { &[] }
    }

    /// A struct's fields, or a list's items with no names.
    pub fn children(&self) -> impl Iterator<Item = (&str, &Self)> {
        let fields = if let Self::Struct(_, fields) = self { &fields[..] } else { &[] };
        fields.iter().map(|(name, value)| (name.as_str(), value)).chain(self.items().iter().map(|item| ("", item)))
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }
}

/// A field that is not there is null, since versions of Postgres differ in theirs.
impl Index<&str> for Node {
    type Output = Self;

    fn index(&self, name: &str) -> &Self {
        let Self::Struct(_, fields) = self else { return &Self::Null };
        fields.iter().find(|(field, _)| field == name).map_or(&Self::Null, |(_, value)| value)
    }
}

fn tokens(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        text = text.trim_ascii_start();
        let mut is_escaped = false;
        let end = text.bytes().position(|byte| {
            let ends = !is_escaped && matches!(byte, b' ' | b'\n' | b'\t' | b'(' | b')' | b'{' | b'}');
            is_escaped = !is_escaped && byte == b'\\';
            ends
        });
        let (token, rest) = text.split_at_checked(end.unwrap_or(text.len()).max(1))?;
        text = rest;
        Some(token)
    })
}

fn read<'a>(tokens: &mut Peekable<impl Iterator<Item = &'a str>>) -> Node {
    match tokens.next() {
        None | Some("<>") => Node::Null,
        Some("(") => {
            let mut items = Vec::new();
            while tokens.peek().is_some() && tokens.next_if_eq(&")").is_none() {
                items.push(read(tokens));
            }
            Node::List(items)
        }
        Some("{") => {
            let (kind, mut fields) = (tokens.next().unwrap_or_default(), Vec::new());
            while let Some(name) = tokens.next().and_then(|name| name.strip_prefix(':')) {
                let mut value = read(tokens);
                // A constant is its length, and then its bytes in brackets.
                if tokens.next_if_eq(&"[").is_some() {
                    let bytes = tokens.by_ref().take_while(|byte| *byte != "]");
                    value = Node::List(bytes.map(|byte| Node::Word(byte.to_owned())).collect());
                }
                fields.push((name.to_owned(), value));
            }
            Node::Struct(kind.to_owned(), fields)
        }
        Some(word) => Node::Word(word.to_owned()),
    }
}
