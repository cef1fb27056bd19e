//! A section's plots, as SVG.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use serde::Serialize;

use crate::{Goal, Result, Row, Section};

const WIDTH: u32 = 900;
const ROW_HEIGHT: u32 = 22;
const FONT: (&str, u32) = ("sans-serif", 15);
/// Told apart with any kind of colour vision.
const COLOURS: [RGBColor; 2] = [RGBColor(0, 114, 178), RGBColor(213, 94, 0)];

/// Throughput over time.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Timeline {
    /// Each line's name, and its Mbit/s by the second.
    pub lines: Vec<(String, Vec<(f64, f64)>)>,
    /// What was done at which second.
    pub events: Vec<(f64, String)>,
}

impl Timeline {
    fn draw(&self, svg: &mut String) -> Result<()> {
        let points = || self.lines.iter().flat_map(|line| &line.1);
        let (end, top) = points().fold((0.1, 1.0), |(end, top), &(x, y)| (x.max(end), y.max(top)));
        let area = SVGBackend::with_string(svg, (WIDTH, 360)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut builder = ChartBuilder::on(&area);
        builder.margin(15).x_label_area_size(40).y_label_area_size(60);
        let mut chart = builder.build_cartesian_2d(0.0..end, 0.0..1.15 * top)?;
        let mut mesh = chart.configure_mesh();
        mesh.disable_mesh().label_style(FONT).y_label_formatter(&|rate| format!("{rate:.0}"));
        mesh.x_desc("Seconds").y_desc("Mbit/s at the client").draw()?;
        for (at, event) in &self.events {
            chart.draw_series([PathElement::new([(*at, 0.0), (*at, 1.15 * top)], BLACK.mix(0.4))])?;
            chart.draw_series([Text::new(format!("\u{a0}{event}"), (*at, 1.15 * top), FONT)])?;
        }
        for ((name, points), colour) in self.lines.iter().zip(COLOURS.into_iter().cycle()) {
            let line = chart.draw_series(LineSeries::new(points.iter().copied(), colour.stroke_width(2)))?;
            line.label(name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], colour.stroke_width(2)));
        }
        chart.configure_series_labels().position(SeriesLabelPosition::LowerLeft).label_font(FONT).draw()?;
        Ok(area.present()?)
    }
}

/// A row's name, its ratio's least, median and most, its goal, and whether that is met.
type Ratio = (String, [f64; 3], f64, bool);

fn ratio(row: &Row) -> Option<Ratio> {
    let (Goal::TimesAtLeast(goal) | Goal::TimesAtMost(goal)) = row.goal? else { return None };
    let (ratio, name) = (row.ratio.as_ref()?, format!("{} / {}", row.measure, row.baseline_name.as_ref()?));
    (ratio.least > 0.0).then_some((name, [ratio.least, ratio.value, ratio.most], goal, row.met?))
}

fn draw_ratios(ratios: &[Ratio], svg: &mut String) -> Result<()> {
    let values = ratios.iter().flat_map(|&(_, [least, _, most], goal, _)| [least, most, goal]);
    let (low, high) = values
        .filter(|value| value.is_finite())
        .fold((1.0, 1.0), |(low, high), value: f64| (value.min(low), value.max(high)));
    let count = ratios.len() as u32;
    let area = SVGBackend::with_string(svg, (WIDTH, 70 + ROW_HEIGHT * count)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut builder = ChartBuilder::on(&area);
    builder.margin(15).margin_left(WIDTH / 2).x_label_area_size(40);
    // In powers of two, so that half and double are equally far from the baseline.
    let mut chart = builder
        .build_cartesian_2d(low.log2().floor() - 0.1..high.log2().ceil() + 0.1, f64::from(count)..0.0)?;
    let mut mesh = chart.configure_mesh();
    mesh.disable_mesh()
        .label_style(FONT)
        .x_labels(7)
        .x_label_formatter(&|power| format!("{:.2}×", power.exp2()));
    mesh.x_desc("Median and spread; the tick is the goal; orange misses it").draw()?;
    for ((name, spread, goal, is_met), index) in ratios.iter().zip(0..) {
        let ([least, median, most], y) = (spread.map(f64::log2), f64::from(index) + 0.5);
        let colour = COLOURS[usize::from(!is_met)];
        let tick = PathElement::new([(goal.log2(), y - 0.4), (goal.log2(), y + 0.4)], BLACK);
        chart.draw_series([PathElement::new([(least, y), (most, y)], colour.stroke_width(2)), tick])?;
        chart.draw_series([Circle::new((median, y), 5, colour.filled())])?;
        let right_aligned = TextStyle::from(FONT).pos(Pos::new(HPos::Right, VPos::Center));
        area.draw_text(
            name,
            &right_aligned,
            (WIDTH.cast_signed() / 2 - 8, chart.backend_coord(&(0.0, y)).1),
        )?;
    }
    Ok(area.present()?)
}

impl Section {
    fn ratios(&self) -> Vec<Ratio> {
        self.rows.iter().filter_map(ratio).collect()
    }

    pub(crate) fn plot_files(&self) -> impl Iterator<Item = String> {
        let kinds = [(!self.ratios().is_empty(), ""), (self.timeline.is_some(), "-timeline")];
        kinds.into_iter().filter(|kind| kind.0).map(|(_, suffix)| format!("{}{suffix}.svg", self.suite))
    }

    /// The name and the content of each file: the ratios that have goals, and the timeline.
    pub fn plots(&self) -> Result<Vec<(String, String)>> {
        let (ratios, mut drawings) = (self.ratios(), [String::new(), String::new()]);
        if !ratios.is_empty() {
            draw_ratios(&ratios, &mut drawings[0])?;
        }
        if let Some(timeline) = &self.timeline {
            timeline.draw(&mut drawings[1])?;
        }
        Ok(self.plot_files().zip(drawings.into_iter().filter(|svg| !svg.is_empty())).collect())
    }
}
