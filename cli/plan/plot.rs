//! Draws reliability and availability against the number of servers, as SVG.

use std::collections::BTreeSet;

use ringfs_common::admin::reliability::{Estimate, Magnitude, Shape};

use super::{Report, text};

/// Drawn besides the depth that was asked about.
const DEPTHS: [usize; 4] = [1, 2, 3, 4];
/// Told apart also with poor colour vision.
const COLOURS: [&str; 5] = ["#d55e00", "#0072b2", "#009e73", "#cc79a7", "#555555"];
/// Even for a small cluster, the curves run on far enough to show their trend.
const MIN_EXTENT: usize = 32;
/// Each point has about this many times the servers of the one before.
const POINT_RATIO: f64 = 1.19;
const WIDTH: f64 = 980.0;
const HEIGHT: f64 = 500.0;
const PANEL_WIDTH: f64 = 400.0;
const PANEL_TOP: f64 = 100.0;
const PANEL_BOTTOM: f64 = 400.0;
const DASHED: &str = r#"stroke-dasharray="5 4""#;

type Measure = fn(&Estimate) -> Option<f64>;

/// One depth, at each number of servers.
struct Series {
    depth: usize,
    colour: &'static str,
    points: Vec<Estimate>,
}

pub fn svg(report: &Report) -> String {
    let subject = &report.estimates[report.main_column()].shape;
    let extent = subject.servers().max(MIN_EXTENT);
    let series = series(report, subject, extent);
    let rings =
        report.subject.ring_size.map_or("One ring".into(), |size| format!("Rings of {size}"));
    let [mttf, mttr] = [report.rates.mttf_hours(), report.rates.mttr_hours()]
        .map(|hours| text::span(Magnitude::new(hours)));

    let mut body = label(WIDTH / 2.0, 30.0, "middle", 18, &format!("{rings}, by mirror depth"));
    let panel = |left, title: &str, premise: String, measures: &[Measure]| {
        let panel = Panel::fitting(left, extent, &series, measures);
        label(left + PANEL_WIDTH / 2.0, PANEL_TOP - 34.0, "middle", 15, title)
            + &label(left + PANEL_WIDTH / 2.0, PANEL_TOP - 14.0, "middle", 12, &premise)
            + &panel.axes()
            + &series.iter().map(|one| panel.curves(one, measures, subject)).collect::<String>()
    };
    let premise = format!("each server up with probability {}", text::digits(report.up));
    body += &panel(70.0, "Static reliability", premise, &[|e| Some(e.reliability.nines())]);
    let availabilities: [Measure; 2] =
        [|e| Some(e.over_time?.availability.nines()), |e| Some(e.over_time?.with_quorum.nines())];
    body += &panel(550.0, "Availability", format!("MTTF {mttf}, MTTR {mttr}"), &availabilities);
    body += &legend(&series, subject);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{HEIGHT}\" \
         viewBox=\"0 0 {WIDTH} {HEIGHT}\" font-family=\"DejaVu Sans, Arial, sans-serif\">\n\
         <title>Reliability and availability against the number of servers</title>\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{body}</svg>\n"
    )
}

fn series(report: &Report, subject: &Shape, extent: usize) -> Vec<Series> {
    let ring_size = report.subject.ring_size;
    let steps = std::iter::successors(Some(1.0), |count| Some(count * POINT_RATIO));
    // Whole rings only, as the servers left over would make the curves jagged.
    let step = ring_size.unwrap_or(1);
    let counts = steps.map(|count| count as usize * step).take_while(|&count| count < extent);
    let counts: BTreeSet<_> = counts.chain([extent / step * step]).collect();
    let depths: BTreeSet<_> = DEPTHS.into_iter().chain([subject.depth()]).collect();
    let one = |(depth, colour)| {
        let shape = |&servers| Shape::planned(servers, ring_size, depth, subject.witnesses()).ok();
        let mut shapes: Vec<_> = counts.iter().filter_map(shape).collect();
        if depth == subject.depth() {
            shapes.retain(|shape| shape.servers() != subject.servers());
            shapes.push(subject.clone());
            shapes.sort_by_key(Shape::servers);
        }
        let points = shapes.iter().map(|shape| shape.estimate(report.up, Some(report.rates)));
        Series { depth, colour, points: points.collect() }
    };
    depths.into_iter().zip(COLOURS).map(one).filter(|series| !series.points.is_empty()).collect()
}

/// Servers run along a logarithmic axis, and nines up a linear one.
struct Panel {
    left: f64,
    extent: usize,
    nines_per_line: f64,
    lines: u32,
}

impl Panel {
    fn fitting(left: f64, extent: usize, series: &[Series], measures: &[Measure]) -> Self {
        let points = series.iter().flat_map(|one| &one.points);
        let values = points.flat_map(|point| measures.iter().filter_map(|measure| measure(point)));
        let most = values.filter(|nines| nines.is_finite()).fold(1.0, f64::max);
        let mut round_steps =
            (0..).flat_map(|power| [1.0, 2.0, 5.0].map(|x| x * 10f64.powi(power)));
        let nines_per_line = round_steps.find(|step| most / step <= 12.0).unwrap_or(most);
        Self { left, extent, nines_per_line, lines: (most / nines_per_line).ceil() as u32 }
    }

    fn x(&self, servers: usize) -> f64 {
        self.left + PANEL_WIDTH * (servers as f64).log(self.extent as f64)
    }

    fn y(&self, nines: f64) -> f64 {
        let height = (nines / self.nines_per_line / f64::from(self.lines)).min(1.0);
        PANEL_BOTTOM - (PANEL_BOTTOM - PANEL_TOP) * height
    }

    fn axes(&self) -> String {
        let grid = |from, to| line(&[from, to], "#dddddd", r#"stroke-width="1""#);
        let mut svg = String::new();
        for nines in (0..=self.lines).map(|line| f64::from(line) * self.nines_per_line) {
            let y = self.y(nines);
            svg += &grid((self.left, y), (self.left + PANEL_WIDTH, y));
            svg += &label(self.left - 8.0, y + 4.0, "end", 12, &nines.to_string());
        }
        for servers in (0..=self.extent.ilog2()).map(|power| 1usize << power) {
            let x = self.x(servers);
            svg += &grid((x, PANEL_TOP), (x, PANEL_BOTTOM));
            svg += &label(x, PANEL_BOTTOM + 18.0, "middle", 12, &servers.to_string());
        }
        let (x, y) = (self.left - 42.0, (PANEL_TOP + PANEL_BOTTOM) / 2.0);
        let upright = label(x, y, "middle", 13, "nines (3 is 0.999)");
        svg += &format!("<g transform=\"rotate(-90 {x} {y})\">{upright}</g>\n");
        svg + &label(self.left + PANEL_WIDTH / 2.0, PANEL_BOTTOM + 38.0, "middle", 13, "servers")
    }

    /// The first measure is drawn solid, and any other dashed.
    fn curves(&self, series: &Series, measures: &[Measure], subject: &Shape) -> String {
        let place = |point: &Estimate, measure: Measure| {
            Some((self.x(point.shape.servers()), self.y(measure(point)?)))
        };
        let mut svg = String::new();
        for (&measure, style) in measures.iter().zip(["", DASHED]) {
            let points: Vec<_> = series.points.iter().filter_map(|p| place(p, measure)).collect();
            svg += &line(&points, series.colour, &format!(r#"stroke-width="2" {style}"#));
        }
        let asked_about = series.points.iter().find(|point| point.shape == *subject);
        svg + &asked_about.and_then(|point| place(point, measures[0])).map(dot).unwrap_or_default()
    }
}

fn legend(series: &[Series], subject: &Shape) -> String {
    let y = HEIGHT - 28.0;
    let key = |x: f64, colour, style: &str, name: &str| {
        line(&[(x, y), (x + 24.0, y)], colour, &format!(r#"stroke-width="2" {style}"#))
            + &label(x + 30.0, y + 4.0, "start", 12, name)
    };
    let (mut svg, mut x) = (String::new(), 50.0);
    for one in series {
        svg += &key(x, one.colour, "", &format!("depth {}", one.depth));
        x += 104.0;
    }
    let asked_about = format!("{} at depth {}", subject.servers(), subject.depth());
    svg + &key(x, "black", DASHED, "with metadata quorum")
        + &dot((x + 200.0, y))
        + &label(x + 212.0, y + 4.0, "start", 12, &asked_about)
}

fn label(x: f64, y: f64, anchor: &str, size: u8, text: &str) -> String {
    format!(
        "<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\" font-size=\"{size}\">{text}</text>\n"
    )
}

fn line(points: &[(f64, f64)], colour: &str, style: &str) -> String {
    let points: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    format!(
        "<polyline points=\"{}\" fill=\"none\" stroke=\"{colour}\" {style}/>\n",
        points.join(" ")
    )
}

fn dot((x, y): (f64, f64)) -> String {
    format!("<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"4.5\" stroke=\"white\"/>\n")
}
