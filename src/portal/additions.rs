//! What modules add to an org's portal.

use futures_util::future::BoxFuture;

use super::page::Outcome;
use super::request::PageRequest;
use crate::error::Result;

/// A module's own screens within an org's portal. They get its layout, its theme and all that its forms share.
pub trait Screens: Send + Sync + 'static {
    /// Shows a screen, or takes its form. `path` is the segments after the screens' own.
    fn open<'a>(&'a self, request: &'a mut PageRequest<'_>, path: &'a [&'a str]) -> BoxFuture<'a, Result<Outcome>>;
}

/// Where a module's [`Screens`] are, and whom they open to.
pub struct Mounted {
    /// The module under whose heading the menu has them.
    pub module: &'static str,
    pub label: &'static str,
    pub segment: &'static str,
    pub permission: &'static str,
    pub screens: Box<dyn Screens>,
}

/// A module's link on an org's overview.
pub struct OrgLink {
    pub label: &'static str,
    pub path: &'static str,
    /// A list of the API, which must give the member something.
    pub list: &'static str,
}

#[derive(Default)]
pub struct Additions {
    pub links: Vec<OrgLink>,
    pub screens: Vec<Mounted>,
    /// A list of the API, whose first record is the org's theme.
    pub theme: Option<&'static str>,
}

impl Additions {
    pub fn extend(&mut self, others: Self) {
        self.links.extend(others.links);
        self.screens.extend(others.screens);
        self.theme = others.theme.or(self.theme);
    }

    /// The guard's lines for the portal's own tabs, and for the modules' screens.
    pub fn guard_rules(&self) -> String {
        let of_modules =
            self.screens.iter().map(|own| format!("/org/{{org}}/{}/** permission {}\n", own.segment, own.permission));
        super::admin::guard_rules().chain(of_modules).collect()
    }
}
