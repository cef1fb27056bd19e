//! One measure, its baseline and its goal.

use serde::Serialize;

use crate::Sample;

const MEDIAN: usize = 50;

/// What a figure should be.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    /// This or more.
    AtLeast(f64),
    /// This or less.
    AtMost(f64),
    /// This many times the baseline, or more.
    TimesAtLeast(f64),
    /// This many times the baseline, or less.
    TimesAtMost(f64),
    /// No more than this above the baseline.
    AboveAtMost(f64),
}

/// A figure, with the values that it stands for.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Figure {
    pub value: f64,
    pub least: f64,
    pub most: f64,
    pub values: Sample,
}

impl Figure {
    fn new(values: Sample, percentile: usize) -> Self {
        Self { value: values.at(percentile), least: values.at(0), most: values.at(100), values }
    }
}

/// One line of the report.
#[derive(Clone, Debug, Serialize)]
pub struct Row {
    pub(crate) measure: String,
    pub(crate) unit: &'static str,
    pub(crate) percentile: usize,
    pub(crate) holdline: Figure,
    pub(crate) baseline_name: Option<String>,
    pub(crate) baseline: Option<Figure>,
    pub(crate) ratio: Option<Figure>,
    pub(crate) goal: Option<Goal>,
    pub(crate) met: Option<bool>,
    pub(crate) paper: Option<String>,
    #[serde(skip)]
    pub(crate) decimals: Option<usize>,
}

impl Row {
    /// A row whose figure is the median of `values`.
    pub fn new(measure: impl Into<String>, unit: &'static str, values: impl Into<Sample>) -> Self {
        Self::at(MEDIAN, measure, unit, values)
    }

    /// A row whose figure is another percentile.
    pub fn at(
        percentile: usize,
        measure: impl Into<String>,
        unit: &'static str,
        values: impl Into<Sample>,
    ) -> Self {
        Self {
            measure: measure.into(),
            unit,
            percentile,
            holdline: Figure::new(values.into(), percentile),
            baseline_name: None,
            baseline: None,
            ratio: None,
            goal: None,
            met: None,
            paper: None,
            decimals: None,
        }
    }

    /// Adds the baseline. Medians are compared round by round, so that a change in the machine's speed cancels out.
    pub fn beside(mut self, name: impl Into<String>, values: impl Into<Sample>) -> Self {
        let baseline = Figure::new(values.into(), self.percentile);
        let ratios = if self.percentile == MEDIAN {
            self.holdline.values.paired(&baseline.values, |ours, theirs| ours / theirs)
        } else {
            (self.holdline.value / baseline.value).into()
        };
        self.ratio = Some(Figure::new(ratios, MEDIAN)).filter(|ratio| ratio.value.is_finite());
        (self.baseline_name, self.baseline) = (Some(name.into()), Some(baseline));
        self
    }

    /// Adds the goal, after any baseline. A goal that cannot be judged is missed.
    pub fn goal(mut self, goal: impl Into<Option<Goal>>) -> Self {
        let of = |figure: &Option<Figure>| figure.as_ref().map_or(f64::NAN, |figure| figure.value);
        let (value, ratio) = (self.holdline.value, of(&self.ratio));
        self.goal = goal.into();
        self.met = self.goal.map(|goal| match goal {
            Goal::AtLeast(least) => value >= least,
            Goal::AtMost(most) => value <= most,
            Goal::TimesAtLeast(least) => ratio >= least,
            Goal::TimesAtMost(most) => ratio <= most,
            Goal::AboveAtMost(most) => value - of(&self.baseline) <= most,
        });
        self
    }

    /// A cost for each unit of work at ten times the usual size, which should be about the usual one.
    pub fn scaled(measure: &str, unit: &'static str, sizes: [u32; 2], [usual, large]: [Sample; 2]) -> Self {
        let [few, many] = sizes.map(|size| crate::text::whole(size.into()));
        Self::new(measure.replace("{}", &many), unit, large)
            .beside(format!("with {few}"), usual)
            .goal(Goal::TimesAtMost(1.5))
    }

    /// Adds what the paper reports, unless that is empty.
    pub fn paper(mut self, figure: &str) -> Self {
        self.paper = (!figure.is_empty()).then(|| figure.to_owned());
        self
    }

    /// Prints this many decimals, in place of three digits.
    pub fn decimals(mut self, decimals: usize) -> Self {
        self.decimals = Some(decimals);
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row() -> Row {
        Row::new("rate", "/s", Sample(vec![10.0, 30.0, 8.0])).beside("other", Sample(vec![5.0, 10.0, 8.0]))
    }

    #[test]
    fn ratios_are_taken_within_each_round() {
        let ratio = row().ratio.unwrap();
        assert_eq!((ratio.value, ratio.least, ratio.most), (2.0, 1.0, 3.0));
    }

    #[test]
    fn each_kind_of_goal_is_met_up_to_its_bound() {
        use Goal::*;
        for (met, missed) in [
            (AtLeast(10.0), AtLeast(10.1)),
            (AtMost(10.0), AtMost(9.9)),
            (TimesAtLeast(2.0), TimesAtLeast(2.1)),
            (TimesAtMost(2.0), TimesAtMost(1.9)),
            (AboveAtMost(2.0), AboveAtMost(1.9)),
        ] {
            assert_eq!([met, missed].map(|goal| row().goal(goal).met), [Some(true), Some(false)], "{met:?}");
        }
    }

    #[test]
    fn a_goal_with_nothing_to_judge_by_is_missed() {
        assert_eq!(Row::new("rate", "/s", Sample::default()).goal(Goal::AtMost(1.0)).met, Some(false));
        assert_eq!(
            Row::new("rate", "/s", 1.0).beside("idle", 0.0).goal(Goal::TimesAtLeast(1.0)).met,
            Some(false)
        );
    }
}
