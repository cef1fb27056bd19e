//! A section as a table for a terminal, and as Markdown.

use holdline_node::table;

use crate::row::Figure;
use crate::{Goal, Row, Section};

const HEADINGS: [&str; 6] = ["Measure", "Holdline", "Baseline", "Ratio", "Goal", "The paper"];

pub(crate) fn whole(value: f64) -> String {
    let mut digits = format!("{value:.0}");
    for at in (usize::from(value < 0.0) + 1..=digits.len().saturating_sub(3)).rev().step_by(3) {
        digits.insert(at, ',');
    }
    digits
}

fn number(value: f64, decimals: Option<usize>) -> String {
    match (decimals, value.abs()) {
        (Some(decimals @ 1..), _) => format!("{value:.decimals$}"),
        (Some(_), _) | (_, 0.0 | 100.0..) => whole(value),
        (_, 10.0..) => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

fn with_unit(number: String, unit: &str) -> String {
    if unit.starts_with(char::is_alphabetic) { format!("{number} {unit}") } else { number + unit }
}

fn figure(figure: &Figure, unit: &str, percentile: usize, decimals: Option<usize>) -> String {
    let [value, least, median, most] = [figure.value, figure.least, figure.values.median(), figure.most]
        .map(|value| number(value, decimals));
    match (figure.values.0.len(), percentile) {
        (1, _) => with_unit(value, unit),
        (_, 50) => format!("{} ({least} to {most})", with_unit(value, unit)),
        _ => format!("p{percentile} {} (median {median}, most {most})", with_unit(value, unit)),
    }
}

fn goal(goal: Goal, row: &Row) -> String {
    let bound = match goal {
        Goal::AtLeast(least) => format!("≥ {}", with_unit(least.to_string(), row.unit)),
        Goal::AtMost(most) => format!("≤ {}", with_unit(most.to_string(), row.unit)),
        Goal::TimesAtLeast(least) => format!("≥ {least}×"),
        Goal::TimesAtMost(most) => format!("≤ {most}×"),
        Goal::AboveAtMost(most) => format!("≤ {} more", with_unit(most.to_string(), row.unit)),
    };
    format!("{bound}: {}", if row.met == Some(true) { "met" } else { "MISSED" })
}

fn cells(row: &Row) -> [String; 6] {
    let show = |each| figure(each, row.unit, row.percentile, row.decimals);
    let baseline = row.baseline_name.as_ref().zip(row.baseline.as_ref());
    [
        row.measure.clone(),
        show(&row.holdline),
        baseline.map(|(name, each)| format!("{name}: {}", show(each))).unwrap_or_default(),
        row.ratio.as_ref().map(|ratio| figure(ratio, "×", 50, None)).unwrap_or_default(),
        row.goal.map(|each| goal(each, row)).unwrap_or_default(),
        row.paper.clone().unwrap_or_default(),
    ]
}

impl Section {
    /// The headings and then the rows, without the columns that are empty.
    fn grid(&self) -> Vec<Vec<String>> {
        let rows: Vec<_> = self.rows.iter().map(cells).collect();
        let used: Vec<_> =
            (0..HEADINGS.len()).filter(|&at| rows.iter().any(|row| !row[at].is_empty())).collect();
        let all = [HEADINGS.map(String::from)].into_iter().chain(rows);
        all.map(|row| used.iter().map(|&at| row[at].clone()).collect()).collect()
    }

    fn footer(&self) -> String {
        let conditions = self.conditions.iter().map(|(name, value)| format!("{name}: {value}.\n"));
        conditions.chain(self.error.iter().map(|error| format!("Failed: {error}\n"))).collect()
    }

    /// For a terminal.
    pub fn to_text(&self) -> String {
        let mut grid = self.grid();
        let headings: Vec<_> = grid.remove(0).iter().map(|heading| heading.to_uppercase()).collect();
        let table = table::render(&headings.iter().map(String::as_str).collect::<Vec<_>>(), grid);
        format!("== {}: {} ==\n{table}{}", self.suite, self.about, self.footer())
    }

    /// With links to the files of [`Section::plots`].
    pub fn to_markdown(&self) -> String {
        let mut grid = self.grid();
        grid.insert(1, vec!["---".to_owned(); grid[0].len()]);
        let table: String = grid.iter().map(|row| format!("| {} |\n", row.join(" | "))).collect();
        let plots = self.plot_files().map(|file| format!("\n![{}]({file})\n", self.about));
        let parts = [format!("## {}\n\n{}.\n{}\n{table}", self.suite, self.about, self.footer())];
        parts.into_iter().chain(plots).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Sample;

    #[test]
    fn numbers_keep_three_digits_and_group_thousands() {
        let shown = [0.0, 0.456, 12.34, 999.6, 123_456.0, -123_456.0].map(|value| number(value, None));
        assert_eq!(shown, ["0", "0.46", "12.3", "1,000", "123,456", "-123,456"]);
    }

    #[test]
    fn a_row_shows_its_spread_and_its_verdict() {
        let row = Row::new("Download", "Gbit/s", Sample(vec![9.0, 8.0, 7.0]))
            .beside("routing", Sample(vec![10.0; 3]))
            .goal(Goal::TimesAtLeast(0.95));
        let expected = [
            "8.00 Gbit/s (7.00 to 9.00)",
            "routing: 10.0 Gbit/s (10.0 to 10.0)",
            "0.80× (0.70 to 0.90)",
            "≥ 0.95×: MISSED",
        ];
        assert_eq!(cells(&row)[1..5], expected);
    }
}
