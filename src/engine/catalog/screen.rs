//! What `fence.declare_screen` and `fence.declare_picker` say of a route.

use anyhow::{Context, ensure};
use serde::Deserialize;

use super::{Annotation, Catalog, Field, Operation, Order, RouteName};

#[derive(Debug, Default, Deserialize)]
pub struct Screen {
    pub title: Option<String>,
    pub description: Option<String>,
    pub columns: Option<Vec<String>>,
    pub sort: Option<String>,
    pub record_title: Option<String>,
    pub menu_position: Option<i32>,
    pub is_hidden: bool,
}

#[derive(Debug, Deserialize)]
pub struct Picker {
    pub source: String,
    pub value: String,
    pub label: Option<String>,
}

/// Each piece of a template's own text, with the column in braces that follows it.
pub fn template_parts(template: &str) -> impl Iterator<Item = (&str, Option<&str>)> {
    template.split_inclusive('}').map(|part| {
        let placeholder = part.strip_suffix('}').and_then(|part| part.rsplit_once('{'));
        placeholder.map_or((part, None), |(text, column)| (text, Some(column)))
    })
}

impl Catalog {
    pub fn annotation(&self, kind: &str, path: &str, field: &str) -> Option<&serde_json::Value> {
        let found = self.annotations.iter().find(|it| (&*it.kind, &*it.target, &*it.field) == (kind, path, field));
        found.map(|annotation| &annotation.value)
    }

    pub fn screen(&self, path: &str) -> Screen {
        self.annotation("screen", path, "").and_then(|value| Screen::deserialize(value).ok()).unwrap_or_default()
    }

    pub fn picker(&self, path: &str, column: &str) -> Option<Picker> {
        Picker::deserialize(self.annotation("picker", path, column)?).ok()
    }

    pub(super) fn validate_screens(&self) -> anyhow::Result<()> {
        self.annotations.iter().try_for_each(|annotation| {
            match &*annotation.kind {
                "screen" => self.validate_screen(annotation),
                "picker" => self.validate_picker(annotation),
                _ => Ok(()),
            }
            .with_context(|| RouteName { path: annotation.target.clone() })
        })
    }

    fn arguments_at(&self, path: &str) -> impl Iterator<Item = &Field> {
        let functions = self.functions.iter().filter(move |function| function.path == path);
        functions.flat_map(|function| function.split_arguments().1)
    }

    fn validate_screen(&self, Annotation { target, value, .. }: &Annotation) -> anyhow::Result<()> {
        let (screen, resource) = (Screen::deserialize(value)?, self.resource(target));
        let fields: Vec<_> = resource.map_or_else(|| self.arguments_at(target).collect(), |it| it.readable().collect());
        let in_title = template_parts(screen.record_title.as_deref().unwrap_or_default()).filter_map(|part| part.1);
        for column in screen.columns.iter().flatten().map(String::as_str).chain(in_title) {
            ensure!(fields.iter().any(|field| field.column == column), "its screen names {column}, which it lacks");
        }
        match (resource, &screen.columns) {
            (Some(resource), _) => drop(Order::parse(self, resource, screen.sort.as_deref())?),
            (None, Some(shown)) => {
                let left_out = fields.iter().find(|field| !field.rules.has_default && !shown.contains(&field.column));
                ensure!(left_out.is_none(), "its screen leaves out an argument that has no default");
            }
            (None, None) => {}
        }
        Ok(())
    }

    fn validate_picker(&self, Annotation { target, field: column, value, .. }: &Annotation) -> anyhow::Result<()> {
        let picker = Picker::deserialize(value)?;
        let own = self.resource(target).into_iter().flat_map(|resource| &resource.columns);
        let is_known = own.chain(self.arguments_at(target)).any(|field| field.column == *column);
        ensure!(is_known, "its picker is for {column}, which it lacks");
        let source = picker.source.split('?').next().unwrap_or_default();
        let fields: Vec<_> = match self.find("GET", source) {
            Ok((Operation::List(resource), _)) => resource.readable().collect(),
            Ok((Operation::Call(function), _)) if function.returns_set => function.outputs.iter().collect(),
            _ => anyhow::bail!("the picker of {column} reads {source}, which is no list of the API"),
        };
        for name in std::iter::once(&picker.value).chain(&picker.label) {
            ensure!(fields.iter().any(|field| field.name == *name), "{source} has no field {name} for a picker");
        }
        Ok(())
    }
}
