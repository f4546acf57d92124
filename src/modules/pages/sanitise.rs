//! Cleans a block of HTML, within a budget.
//!
//! HTML's own rules make a parser reopen unclosed formatting in each paragraph, and search all open elements at each
//! tag. So 20,000 characters can make millions of elements. The same parser first runs with no tree, and is counted.

use std::borrow::Cow;
use std::cell::Cell;
use std::rc::Rc;
use std::sync::LazyLock;

use html5ever::tendril::{StrTendril, TendrilSink};
use html5ever::tree_builder::{ElementFlags, NodeOrText, QuirksMode, TreeSink};
use html5ever::{Attribute, ParseOpts, QualName, local_name, ns};
use rowfence::Result;

use super::too_large;

const MAX_NODES: usize = 100_000;
const MAX_STEPS: usize = 5_000_000;
/// A long value counts as several nodes.
const BYTES_FOR_A_NODE: usize = 32;

/// It keeps no script, style, form or event handler, and links only by these schemes.
static SANITISER: LazyLock<ammonia::Builder> = LazyLock::new(|| {
    let mut builder = ammonia::Builder::default();
    builder.url_schemes(["http", "https", "mailto", "tel"].into());
    builder
});

/// What one page's blocks have cost so far.
#[derive(Default)]
pub struct Sanitiser {
    nodes: Cell<usize>,
    steps: Cell<usize>,
}

impl Sanitiser {
    pub fn clean(&self, html: &str) -> Result<String> {
        let context = QualName::new(None, ns!(html), local_name!("div"));
        let mut parser = html5ever::parse_fragment(self, ParseOpts::default(), context, Vec::new(), false);
        for piece in html.split_inclusive('>') {
            parser.process(piece.into());
            // Writing a text out searches the rest of it again after each character that needs an escape.
            let escapes = piece.bytes().filter(|byte| matches!(byte, b'&' | b'<' | b'"' | 0xc2)).count();
            self.steps.update(|steps| steps + escapes * piece.len() / 64);
            if self.nodes.get() > MAX_NODES {
                return Err(too_large(format!("its HTML makes more than {MAX_NODES} elements and attributes")));
            } else if self.steps.get() > MAX_STEPS {
                return Err(too_large(format!(
                    "its HTML takes more than {MAX_STEPS} steps, for its depth or its escapes"
                )));
            }
        }
        Ok(SANITISER.clean(html).to_string())
    }
}

/// An element's name, and whether HTML may be inside it though it is MathML.
type Node = Rc<(QualName, bool)>;

fn nameless() -> Node {
    Rc::new((QualName::new(None, ns!(), local_name!("")), false))
}

impl TreeSink for &Sanitiser {
    type Handle = Node;
    type Output = ();
    type ElemName<'a>
        = &'a QualName
    where
        Self: 'a;

    fn elem_name<'a>(&'a self, node: &'a Node) -> &'a QualName {
        self.steps.update(|steps| steps + 1);
        &node.0
    }

    fn same_node(&self, one: &Node, other: &Node) -> bool {
        self.steps.update(|steps| steps + 1);
        Rc::ptr_eq(one, other)
    }

    fn create_element(&self, name: QualName, attributes: Vec<Attribute>, flags: ElementFlags) -> Node {
        let size = |own: &Attribute| 1 + (own.name.local.len() + own.value.len()) / BYTES_FOR_A_NODE;
        self.nodes.update(|nodes| nodes + 1 + attributes.iter().map(size).sum::<usize>());
        // Each attribute is compared with the others.
        self.steps.update(|steps| steps + attributes.len().pow(2));
        Rc::new((name, flags.mathml_annotation_xml_integration_point))
    }

    fn is_mathml_annotation_xml_integration_point(&self, node: &Node) -> bool {
        node.1
    }

    fn get_document(&self) -> Node {
        nameless()
    }

    fn create_comment(&self, _: StrTendril) -> Node {
        nameless()
    }

    fn create_pi(&self, _: StrTendril, _: StrTendril) -> Node {
        nameless()
    }

    fn get_template_contents(&self, _: &Node) -> Node {
        nameless()
    }

    fn finish(self) {}
    fn parse_error(&self, _: Cow<'static, str>) {}
    fn append(&self, _: &Node, _: NodeOrText<Node>) {}
    fn append_based_on_parent_node(&self, _: &Node, _: &Node, _: NodeOrText<Node>) {}
    fn append_doctype_to_document(&self, _: StrTendril, _: StrTendril, _: StrTendril) {}
    fn set_quirks_mode(&self, _: QuirksMode) {}
    fn append_before_sibling(&self, _: &Node, _: NodeOrText<Node>) {}
    fn add_attrs_if_missing(&self, _: &Node, _: Vec<Attribute>) {}
    fn remove_from_parent(&self, _: &Node) {}
    fn reparent_children(&self, _: &Node, _: &Node) {}
}
