//! Reads the headers in which a client ranks what it accepts (RFC 9110).

use poem::Request;
use poem::http::HeaderName;

/// How much a client wants one thing.
#[derive(Default)]
pub struct Rank {
    weight: f32,
    exactness: usize,
    parameters: Vec<String>,
}

impl Rank {
    /// `names` are those that cover the thing, from the most exact one to the wildcard.
    pub fn of(request: &Request, header: HeaderName, names: &[&str]) -> Self {
        let lines = request.headers().get_all(header).into_iter().filter_map(|line| line.to_str().ok());
        let ranks = lines.flat_map(|line| line.split(',')).filter_map(|range| {
            let mut parts = range.split(';').map(|part| part.replace([' ', '\t', '"'], "").to_ascii_lowercase());
            let name = parts.next()?;
            let exactness = names.len() - names.iter().position(|known| *known == name)?;
            let parameters: Vec<_> = parts.collect();
            let weight = parameters.iter().find_map(|part| part.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0);
            Some(Self { weight, exactness, parameters })
        });
        ranks.max_by_key(|rank| rank.exactness).unwrap_or_default()
    }

    pub fn has(&self, parameter: &str) -> bool {
        self.parameters.iter().any(|own| own == parameter)
    }

    /// Whether the client takes this, and would rather have it than `other`. At the same weight, the one that it
    /// named more exactly wins.
    pub fn is_above(&self, other: &Self) -> bool {
        self.weight > 0.0 && (self.weight, self.exactness) > (other.weight, other.exactness)
    }
}
