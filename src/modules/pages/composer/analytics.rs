//! A page's views and conversions, as charts by day and as totals by variant.

use std::collections::BTreeSet;

use askama::Template;
use jiff::tz::Offset;
use jiff::{Timestamp, ToSpan};
use rowfence::screen::{Field, Form, Outcome, PageRequest, Row, Section, Table, display_text};
use rowfence::web::readable;
use rowfence::{Problem, Result};
use serde_json::Value;

use super::Draft;

const PERIODS: [i32; 4] = [7, 30, 90, 365];
const MEASURES: [&str; 3] = ["views", "interactions", "conversions"];

#[derive(Template)]
#[template(path = "composer_chart.html")]
struct Chart {
    summary: String,
    days: Vec<(String, u64)>,
    most: u64,
}

pub async fn page(request: &PageRequest<'_>, draft: &Draft) -> Result<Outcome> {
    let length = request.parameter("days").parse().ok().filter(|days| PERIODS.contains(days)).unwrap_or(30);
    let today = Offset::UTC.to_datetime(Timestamp::now()).date();
    let first = today - (length - 1).days();
    let counts = request.list(&format!("{}/analytics?from={first}&to={today}", draft.route)).await?;
    let total = |measure: &str, is_counted: &dyn Fn(&Value) -> bool| -> u64 {
        counts.iter().filter(|row| is_counted(row)).filter_map(|row| row[measure].as_u64()).sum()
    };
    let figures = |is_counted: &dyn Fn(&Value) -> bool| {
        let [views, interactions, conversions] = MEASURES.map(|measure| total(measure, is_counted));
        let rate = if views == 0 {
            "None yet".to_owned()
        } else {
            format!("{:.1}%", 100.0 * conversions as f64 / views as f64)
        };
        [views, interactions, conversions].map(|count| readable::grouped(&count.to_string())).into_iter().chain([rate])
    };

    let labels = ["Views", "Interactions", "Conversions", "Conversion rate"];
    let periods = PERIODS.map(|days| (days.to_string(), format!("The last {days} days")));
    let period = Form::query("Show", vec![Field::select("days", "Period", periods).value(length.to_string())]);
    let mut sections =
        vec![Section::new("", None, Vec::new()).controls(period).facts(labels.into_iter().zip(figures(&|_| true)))];
    for measure in MEASURES.into_iter().filter(|measure| total(measure, &|_| true) > 0) {
        let days = first.series(1.day()).take_while(|day| *day <= today).map(|day| day.to_string());
        let days = days
            .map(|day: String| (readable::time(&day).unwrap_or_default(), total(measure, &|row| row["day"] == day)));
        let days: Vec<_> = days.collect();
        let (busiest, most) = days.iter().max_by_key(|(_, count)| *count).cloned().unwrap_or_default();
        let (title, peak) =
            (format!("{} by day", readable::words(measure)), format!("The most was {most}, on {busiest}."));
        let chart = Chart { summary: format!("{title}. {peak}"), days, most }.render().map_err(Problem::internal)?;
        sections.push(Section::new(&title, None, Vec::new()).text(peak).html(chart));
    }
    let variants: BTreeSet<_> = counts.iter().map(|row| display_text(&row["variant"])).collect();
    if variants.len() > 1 {
        let row =
            |name: &String| figures(&|row| row["variant"] == **name).fold(Row::new([name.clone().into()]), Row::and);
        let table = Table::new(&[&["Variant"][..], &labels].concat()).with(variants.iter().map(row));
        sections.push(Section::new("By variant", table, Vec::new()));
    }
    Ok(draft.page(request, "/analytics", sections).into())
}
